x-common: &common
  command: common
  restart: always
  environment: &variables {A: "1", B: "2"}
x-other: &other {command: other, hostname: box}
services:
  a: {<<: *common}
  b:
    restart: "no"
    <<: [*other, *common]
    environment: {<<: *variables, B: "3"}
