services:
  a:
    command: x
    env_file:
      - path: first.env
      - {path: absent.env, required: false}
      - {path: second.env, format: raw}
