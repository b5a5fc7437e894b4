services:
  always: {command: x}
  tools: {command: x, profiles: [tools, other], depends_on: [always]}
  debug: {command: x, profiles: [debug]}
