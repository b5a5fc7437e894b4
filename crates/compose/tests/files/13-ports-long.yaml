services:
  a:
    command: x
    ports:
      - target: 80
      - {target: 443, published: 8443, host_ip: 127.0.0.1, protocol: tcp, mode: host}
      - {target: "53", published: "5300-5310", protocol: udp}
