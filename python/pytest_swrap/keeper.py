"""The parent of all programs of one network. It runs as the command of `swrap run`, and takes JSON lines.

Being their ancestor puts them under one seal, and lets it end those that have detached. It does so when its input
ends, so nothing outlives even a pytest that was killed.
"""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import Any

PR_SET_CHILD_SUBREAPER = 36


def children() -> list[int]:
    found = []
    for status in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError):
            if int(status.read_bytes().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(status.parent.name))
    return found


class Keeper:
    def __init__(self) -> None:
        self.started: list[subprocess.Popen[bytes]] = []

    def start(self, command: list[str], cwd: str, env: dict[str, str], streams: list[str]) -> list[int]:
        """Gives the program's number here, and its process id."""
        with open(streams[0], "rb") as stdin, open(streams[1], "ab") as stdout, open(streams[2], "ab") as stderr:
            process = subprocess.Popen(command, cwd=cwd, env=os.environ | env, stdin=stdin, stdout=stdout, stderr=stderr)
        self.started.append(process)
        return [len(self.started) - 1, process.pid]

    def poll(self, number: int) -> int | None:
        return self.started[number].poll()

    def signal(self, number: int, which: int) -> None:
        self.started[number].send_signal(which)

    def reap_orphans(self) -> None:
        """A daemon that has ended must not linger as a zombie, for which its scripts would wait."""
        with contextlib.suppress(ChildProcessError):
            while ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                ours = next((it for it in self.started if it.pid == ended.si_pid and it.returncode is None), None)
                _ = ours.wait() if ours else os.waitpid(ended.si_pid, 0)

    def end(self) -> None:
        for process in self.started:
            process.kill()
            process.wait()
        # Each death hands us the next generation.
        while orphans := children():
            for pid in orphans:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def main() -> None:
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    keeper = Keeper()
    try:
        print(json.dumps({"value": os.environ["SOCKET_WRAPPER_DIR"]}), flush=True)
        for line in sys.stdin:
            keeper.reap_orphans()
            method, *arguments = json.loads(line)
            reply: dict[str, Any]
            try:
                reply = {"value": getattr(keeper, method)(*arguments)}
            except (OSError, ValueError) as error:
                reply = {"error": str(error)}
            print(json.dumps(reply), flush=True)
    finally:
        keeper.end()


if __name__ == "__main__":
    main()
