services:
  a: {command: x, restart: no, stop_signal: SIGQUIT, stop_grace_period: 1m30s}
  b: {command: x, restart: always, stop_grace_period: 500ms}
  c: {command: x, restart: "on-failure:3", hostname: c.example.test, working_dir: /tmp}
  d: {command: x, restart: unless-stopped, working_dir: ./data}
