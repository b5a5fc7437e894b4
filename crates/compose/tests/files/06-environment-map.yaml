services:
  a:
    command: x
    environment:
      YES: yes
      BOOL: true
      UPPER: False
      NUMBER: 8080
      FRACTION: 1.10
      OCTAL: 010
      HEX: 0x1f
      NEGATIVE: -5
      VERSION: 1.2.3
      QUOTED: "010"
      TIME: 12:30
      EMPTY: ""
      WORD:
      NOT_SET_ANYWHERE: ~
