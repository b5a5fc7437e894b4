services:
  front: {command: x, networks: [outer]}
  app:
    command: x
    networks:
      outer:
      inner: {aliases: [api, api.example.test]}
  db: {command: x, networks: {inner: {}, default: {aliases: [store]}}}
networks:
  outer:
  inner: {enable_ipv6: true}
  unused:
