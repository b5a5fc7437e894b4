services:
  a:
    command: x
    environment:
      - A=1
      - B=two words
      - C=a=b
      - EMPTY=
      - WORD
      - NOT_SET_ANYWHERE
      - A=2
      - "Q='kept'"
