"""One test's network: its hosts, their programs and its faults."""

import contextlib
import json
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path

from .process import Line, Process, SwrapError, wait_until

# A number from 1 to 254, or on a LAN a name.
Host = int | str
Word = str | int | os.PathLike[str]

FIRST_NAMED = 10


class Network:
    def __init__(self, swrap: str, directory: Path, *, lan: bool = True, capture: bool = True) -> None:
        """Programs run in `directory`, which also gets their output."""
        self._swrap, self._is_lan, self.directory = swrap, lan, directory
        self._numbers: dict[Host, int] = {}
        self.processes: list[tuple[int, Process]] = []
        self._line = Line([swrap, "run", "--faults", *["--lan"] * lan], directory / "swrap.log")
        # It grows in the network's directory, which a daemon can still reach after it drops root.
        self.capture = self._line.network / "traffic.pcap"
        self._capture_flags = ["--pcap", str(self.capture)] * capture

    def _call(self, action: str, *words: str) -> str:
        command = [self._swrap, action, "--dir", str(self._line.network), *words]
        done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
        if done.returncode:
            raise SwrapError(done.stderr.strip())
        return done.stdout

    def number(self, host: Host) -> int:
        """The host's number. A new name gets a free one, and resolves from then on."""
        key = host.lower() if isinstance(host, str) else host
        if isinstance(key, str) and key.startswith("host") and key[4:].isdecimal():
            return self.number(int(key[4:]))
        if key not in self._numbers:
            free = (number for number in range(FIRST_NAMED, 256) if number not in self._numbers.values())
            number = key if isinstance(key, int) else next(free)
            self._call("run", f"--host={number}", *[f"--name={host}"] * isinstance(host, str), "--", "true")
            self._numbers[key] = number
        return self._numbers[key]

    def address(self, host: Host) -> str:
        """The host's IPv4 address."""
        return f"{'10.53.57' if self._is_lan else '127.0.0'}.{self.number(host)}"

    def _start(
        self, host: Host, command: tuple[Word, ...], env: Mapping[str, str] | None, stdin: str | None, apart: bool
    ) -> Process:
        number, words = self.number(host), [str(word) for word in command]
        log = self.directory / f"{len(self.processes)}-{host}.log"
        streams = [Path(os.devnull), log, log.with_suffix(".err") if apart else log]
        if stdin is not None:
            streams[0] = log.with_suffix(".in")
            streams[0].write_text(stdin)
        run = [self._swrap, "run", f"--host={number}", *self._capture_flags, "--", *words]
        index, pid = self._line.ask("start", run, str(self.directory), dict(env or {}), [str(it) for it in streams])
        self.processes.append((number, Process(self._line, index, pid, words, log)))
        return self.processes[-1][1]

    def start(self, host: Host, *command: Word, env: Mapping[str, str] | None = None) -> Process:
        """Starts a program on a host. It ends with the test, as does all that it starts."""
        return self._start(host, command, env, None, apart=False)

    def run(
        self,
        host: Host,
        *command: Word,
        env: Mapping[str, str] | None = None,
        input: str | None = None,
        timeout: float = 30,
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program on a host to its end."""
        process = self._start(host, command, env, input, apart=True)
        try:
            status = process.wait(timeout)
        finally:
            process.kill()
        errors = process.log.with_suffix(".err").read_text(errors="replace")
        return subprocess.CompletedProcess(process.command, status, process.output, errors)

    def wait_for_port(self, host: Host, port: int, *, udp: bool = False, timeout: float = 30) -> None:
        """Waits until the host listens on a port, at any of its addresses. No connection is made."""
        number, wanted = self.number(host), ("udp", "bound") if udp else ("tcp", "listening")
        # A socket's name has the host after its letter, or for a loopback address after an @.
        on_host = re.compile(f"([TUXY]|.*@){number:02X}")
        own = [process for where, process in self.processes if where == number]

        def is_open() -> bool:
            # A status of 0 may be that of a daemon that has detached.
            failed = bool(own) and all(process.poll() for process in own)
            rows = (row for row in json.loads(self._call("ls", "--json")) if on_host.match(row["name"]))
            found = any((row["port"], row["protocol"], row["state"]) == (port, *wanted) for row in rows)
            if failed and not found:
                raise SwrapError(f"{own[-1].command} ended with status {own[-1].poll()}:\n{own[-1].output}")
            return found

        wait_until(is_open, timeout, lambda: f"nothing on {host} has port {port}\n" + "".join(it.output for it in own))

    @contextlib.contextmanager
    def fault(self, words: str) -> Iterator[int]:
        """Holds a fault for the length of a `with` block. The words are those of `swrap fault`."""
        printed = self._call("fault", *shlex.split(words))
        if not printed.strip().isdecimal():
            raise SwrapError(f"{words!r} is no fault")
        try:
            yield int(printed)
        finally:
            try:
                self._call("fault", "clear", printed.strip())
            except SwrapError:
                # A reset, or a fault with --for or --count, has ended by itself.
                if any(fault["id"] == int(printed) for fault in self.faults()):
                    raise

    def faults(self) -> list[dict[str, object]]:
        """The faults in force, as `swrap fault ls --json` has them."""
        return list(json.loads(self._call("fault", "ls", "--json")))

    def connections(self) -> list[dict[str, object]]:
        """Each end of each open connection, as `swrap ls --connections --json` has them."""
        return list(json.loads(self._call("ls", "--connections", "--json")))

    def close(self) -> None:
        """Ends every program, and moves the capture to `directory`."""
        try:
            self._line.ask("end")
            if self.capture.exists():
                self.capture = Path(shutil.move(self.capture, self.directory / self.capture.name))
        finally:
            self._line.close()
