#!/usr/bin/env python3
"""One node of a store that keeps a set of numbers in memory. Its arguments are the names of all the nodes.

A request is one line of JSON, a verb and a list of numbers. The reply is all the numbers that the node has.
"""

import json
import os
import socket
import socketserver
import sys
import threading
import time

PORT = 7000
PEERS = [name for name in sys.argv[1:] if name != socket.gethostname()]
IS_SYNC = os.environ.get("REPLICATION") != "async"
numbers: set[int] = set()


def ask(node: str, verb: str, values: list[int]) -> list[int] | None:
    """The node's reply, or None if it gives none in time."""
    try:
        with socket.create_connection((node, PORT), timeout=0.3) as line:
            line.sendall(json.dumps([verb, values]).encode() + b"\n")
            return list(json.loads(line.makefile().readline()))
    except (OSError, ValueError):
        return None


class Handler(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        verb, values = json.loads(self.rfile.readline() or '["copy", []]')
        numbers.update(values)
        # The synchronous store acknowledges a write only once a second node has it.
        if verb == "copy" or not IS_SYNC or any(ask(peer, "copy", values) is not None for peer in PEERS):
            self.wfile.write(json.dumps(list(numbers)).encode() + b"\n")


def catch_up(peer: str) -> None:
    """Fetches what the peer has, once a second. That is all the replication that the asynchronous store does."""
    while True:
        numbers.update(ask(peer, "copy", []) or [])
        time.sleep(1)


if __name__ == "__main__":
    socketserver.ThreadingTCPServer.allow_reuse_address = True
    with socketserver.ThreadingTCPServer(("", PORT), Handler) as server:
        for name in PEERS:
            threading.Thread(target=catch_up, args=(name,), daemon=True).start()
        print(f"serving, with {'synchronous' if IS_SYNC else 'asynchronous'} replication", flush=True)
        server.serve_forever()
