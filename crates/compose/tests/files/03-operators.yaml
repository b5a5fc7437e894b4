services:
  and: {command: "echo a && echo b"}
  pipe: {command: "cat x | wc"}
  redirect: {command: "server 2>log"}
  semicolon: {command: "a b; c"}
