services:
  a:
    command: three
    environment: {B: 3, C: 4, WORD: ~}
    ports: ["80:80", "443:443"]
    depends_on: {c: {condition: service_started}}
    networks: {default: {aliases: [second, first]}}
    extra_hosts: {y: 192.0.2.2}
    healthcheck: {test: [CMD, two], retries: 2}
    env_file: [second.env]
  c: {command: y}
