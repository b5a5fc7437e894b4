services:
  a:
    command: x
    environment: [SINGLE, DOUBLE, COMMENTED, HASH, EXPORTED, SPACED, NESTED, LINES, COLON, ESCAPED, JSON]
