services:
  list:
    command: x
    extra_hosts: ["b=192.0.2.2", "a:192.0.2.1", "six=::1", "old:2001:db8::1", "gate:host-gateway", "a=192.0.2.9"]
  map:
    command: x
    extra_hosts: {a: 192.0.2.1, six: "[2001:db8::2]", two: [192.0.2.3, 192.0.2.4]}
