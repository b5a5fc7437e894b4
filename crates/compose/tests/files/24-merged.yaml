services:
  a:
    command: [one, two]
    environment: [A=1, B=2, WORD=own]
    ports: ["80:80"]
    depends_on: [b]
    networks: {default: {aliases: [first]}}
    extra_hosts: ["x=192.0.2.1"]
    healthcheck: {test: [CMD, one], interval: 5s}
    env_file: first.env
  b: {command: x}
