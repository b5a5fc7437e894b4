---
version: "3.8"
name: shop
services:
  my_db.1:   # A comment.
    image: redis:7
    container_name: db
    volumes: [./data:/data]
    command: redis-server
    x-note: anything
