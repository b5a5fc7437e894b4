services:
  one:
    command: x
    env_file: first.env
  both:
    command: x
    env_file: [first.env, second.env]
    environment: {LEVEL: own}
