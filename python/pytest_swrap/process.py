"""A program that a lab has started as a service."""

import signal
import time
from collections.abc import Callable
from pathlib import Path

from .lab import Lab, SwrapError


def wait_until(condition: Callable[[], bool], timeout: float, what: Callable[[], str]) -> None:
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"after {timeout} s, {what()}")
        time.sleep(0.01)


class Process:
    """A program on a host."""

    def __init__(self, lab: Lab, service: int, pid: int, command: list[str], log: Path) -> None:
        self._lab, self._service = lab, service
        self._status: int | None = None
        self.pid, self.command, self.log = pid, command, log

    @property
    def output(self) -> str:
        """What it has printed so far."""
        return self.log.read_text(errors="replace")

    def poll(self) -> int | None:
        """Its exit status once it has ended, or the negated number of the signal that ended it."""
        if self._status is None:
            row = self._lab.ask("services")[self._service]
            self.pid, self._status = row["pid"], row["status"]
        return self._status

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
        if self._status is None:
            self._lab.ask("signal", {"service": self._service, "signal": number})

    def kill(self) -> None:
        """Ends it as a crash would, and waits for that."""
        self.send_signal(signal.SIGKILL)
        self.wait()
