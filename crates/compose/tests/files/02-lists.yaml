services:
  a:
    entrypoint: [sh, -c]
    command: ["echo 1; echo 2"]
  b:
    entrypoint: /bin/server --verbose
  c:
    entrypoint: []
    command:
      - sleep
      - "10"
