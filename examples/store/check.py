#!/usr/bin/env python3
"""Writes to the store while a command disturbs it, and then looks for every write that was acknowledged.

usage: swrap up -- ./check.py swrap chaos --seed 1 --for 20s
"""

import itertools
import subprocess
import sys
import time

from store import PORT, ask

NODES = "node-1", "node-2", "node-3"


def await_nodes() -> None:
    subprocess.run(["swrap", "wait", *(f"{node}:{PORT}" for node in NODES)], check=True)


def main() -> int:
    await_nodes()
    acknowledged = set()
    with subprocess.Popen(sys.argv[1:]) as chaos:
        for number in itertools.takewhile(lambda _: chaos.poll() is None, itertools.count()):
            if ask(NODES[number % len(NODES)], "write", [number]) is not None:
                acknowledged.add(number)
            time.sleep(0.01)
    await_nodes()
    lost = acknowledged.difference(*(ask(node, "copy", []) or [] for node in NODES))
    print(f"{len(acknowledged)} writes were acknowledged, and {len(lost)} of them are lost")
    return 1 if lost else chaos.returncode


if __name__ == "__main__":
    sys.exit(main())
