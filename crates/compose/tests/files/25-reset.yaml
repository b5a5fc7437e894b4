services:
  a:
    command: x
    ports: ["80:80"]
    environment: {A: 1, B: 2}
    hostname: old
    restart: always
  gone: {command: x}
