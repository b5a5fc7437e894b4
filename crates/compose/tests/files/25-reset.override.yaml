services:
  a:
    ports: !override ["81:81"]
    environment: {A: !reset null}
    hostname: !reset ""
  gone: !reset null
