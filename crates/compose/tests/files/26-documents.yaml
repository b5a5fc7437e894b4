services:
  a: {command: one, environment: [A=1]}
---
services:
  a: {command: two, environment: [B=2]}
