services:
  scaled: {command: x, scale: 3}
  deployed: {command: x, deploy: {replicas: "2"}}
  both: {command: x, scale: 2, deploy: {replicas: 2}}
  none: {command: x, scale: 0}
