# Three nodes of a small store. REPLICATION=async makes them acknowledge a write before anybody else has it.
services:
  node:
    command: python3 store.py node-1 node-2 node-3
    working_dir: .
    scale: 3
    environment:
      REPLICATION: ${REPLICATION:-sync}
