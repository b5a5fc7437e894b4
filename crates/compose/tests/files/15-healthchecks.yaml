services:
  shell:
    command: x
    healthcheck: {test: curl -f localhost || exit 1, interval: 90s, timeout: 1.5s, retries: 5, start_period: 1h2m, start_interval: 250ms}
  list:
    command: x
    healthcheck: {test: [CMD, redis-cli, ping], interval: 1m, retries: "3"}
  none: {command: x, healthcheck: {test: [NONE]}}
  off: {command: x, healthcheck: {disable: true}}
