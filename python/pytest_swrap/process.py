"""The line to a network's keeper, and the programs that it has started."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


class SwrapError(Exception):
    """swrap has refused something, or a program has ended while it was waited for."""


def wait_until(condition: Callable[[], bool], timeout: float, what: Callable[[], str]) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"after {timeout} s, {what()}")
        time.sleep(0.01)


class Line:
    def __init__(self, run: Sequence[str], log: Path) -> None:
        """`run` is `swrap run` with its flags, and `log` gets its complaints."""
        self._log, self._lock = log, threading.Lock()
        # Whatever network pytest itself is in, this is another.
        env = {name: value for name, value in os.environ.items() if not name.startswith("SOCKET_WRAPPER_")}
        command = [*run, "--", sys.executable, "-I", str(Path(__file__).with_name("keeper.py"))]
        with log.open("wb") as errors:
            # A session of its own spares it the terminal's Ctrl-C, so that it lives to end the others.
            self._keeper = subprocess.Popen(
                command, env=env, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors, start_new_session=True
            )
        self.network = Path(self._hear())

    def _hear(self) -> Any:
        assert self._keeper.stdout
        line = self._keeper.stdout.readline()
        if not line:
            self.close()
            raise SwrapError(self._log.read_text(errors="replace").strip() or "swrap has ended")
        reply = json.loads(line)
        if "error" in reply:
            raise SwrapError(reply["error"])
        return reply["value"]

    def ask(self, *request: object) -> Any:
        assert self._keeper.stdin
        with self._lock:
            self._keeper.stdin.write(json.dumps(request).encode() + b"\n")
            self._keeper.stdin.flush()
            return self._hear()

    def close(self) -> None:
        if self._keeper.returncode is None:
            self._keeper.communicate()


class Process:
    """A program on a host."""

    def __init__(self, line: Line, number: int, pid: int, command: list[str], log: Path) -> None:
        self._line, self._number = line, number
        self.pid, self.command, self.log = pid, command, log

    @property
    def output(self) -> str:
        """What it has printed so far."""
        return self.log.read_text(errors="replace")

    def poll(self) -> int | None:
        """Its exit status once it has ended, or the negated number of the signal that ended it."""
        status: int | None = self._line.ask("poll", self._number)
        return status

    def wait(self, timeout: float = 30) -> int:
        wait_until(lambda: self.poll() is not None, timeout, lambda: f"{self.command} still runs:\n{self.output}")
        return self.poll() or 0

    def wait_for_output(self, text: str, timeout: float = 30) -> None:
        def has_printed() -> bool:
            status, found = self.poll(), text in self.output
            if not found and status is not None:
                raise SwrapError(f"{self.command} ended with status {status} before it printed {text!r}:\n{self.output}")
            return found

        wait_until(has_printed, timeout, lambda: f"{self.command} has not printed {text!r}:\n{self.output}")

    def send_signal(self, number: int) -> None:
        self._line.ask("signal", self._number, number)

    def kill(self) -> None:
        """Ends it as a crash would, and waits for that."""
        self.send_signal(signal.SIGKILL)
        self.wait()
