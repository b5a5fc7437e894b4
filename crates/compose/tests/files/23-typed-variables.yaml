services:
  a:
    command: ${COMMAND:-server --port $PORT}
    ports: ["${PORT}:80"]
    scale: ${COUNT:-1}
    environment: ["PROJECT=${COMPOSE_PROJECT_NAME}"]
    healthcheck: {test: x, interval: "${COUNT:-2}s", disable: "${OFF:-false}"}
networks: {default: {enable_ipv6: "yes"}}
