services:
  db: {command: x, healthcheck: {test: "true"}}
  seed: {command: x, depends_on: [db]}
  app:
    command: x
    depends_on:
      db: {condition: service_healthy}
      seed: {condition: service_completed_successfully, required: false}
