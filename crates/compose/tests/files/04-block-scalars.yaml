services:
  folded:
    command: >
      server --one
      --two 2
  literal:
    command:
      - sh
      - -c
      - |
        echo one
        echo two
