"""One test's network: its hosts, their programs and its faults."""

import contextlib
import itertools
import json
import os
import shlex
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from .lab import Lab, SwrapError, outside_environment
from .membership import Membership
from .process import Process

# A number from 1 to 254, or on a LAN a name.
Host = int | str
Word = str | int | os.PathLike[str]


class Address(NamedTuple):
    """A real address. It is a pair for a socket, and prints as ADDRESS:PORT for a URL."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"{self.host}:{self.port}"


def text(word: str) -> str | list[int]:
    """A string as the control socket takes it, which is as bytes where it is not UTF-8."""
    return word if word.isascii() else list(os.fsencode(word))


class Network:
    def __init__(self, swrap: str, directory: Path, *, lan: bool = True, capture: bool = True) -> None:
        """Programs run in `directory`, which also gets their output."""
        self._is_lan, self.directory = lan, directory
        self._counter = itertools.count()
        self.processes: list[tuple[int, Process]] = []
        self._lab = Lab(swrap, directory / "swrap.log", lan=lan)
        # It grows in the network's directory, which a daemon can still reach after it drops root.
        self.capture = self._lab.network / "traffic.pcap"
        self._variables = {"SOCKET_WRAPPER_PCAP_FILE": str(self.capture)} if capture else {}
        self._membership = Membership(self._lab, ["--pcap", str(self.capture)] * capture, lan=lan)

    @property
    def is_up(self) -> bool:
        return self._lab.is_up

    def number(self, host: Host) -> int:
        """The host's number. A new name gets a free one, and resolves from then on."""
        return int(self._lab.ask("claim", str(host)))

    def address(self, host: Host) -> str:
        """The host's IPv4 address inside the network. Under plain pytest, dial `publish` instead."""
        return f"{'10.53.57' if self._is_lan else '127.0.0'}.{self.number(host)}"

    def _log(self, host: Host) -> Path:
        log = self.directory / f"{next(self._counter)}-{host}.log"
        log.touch()
        return log

    def start(self, host: Host, *command: Word, env: Mapping[str, str] | None = None) -> Process:
        """Starts a program on a host. It ends with the test, as does all that it starts.

        Without a command, it starts the host's programs again, and gives the last of them.
        """
        number = self.number(host)
        if not command:
            self._lab.call("start", number)
            return self._follow(number)
        words, log = [str(word) for word in command], self._log(host)
        variables = outside_environment() | self._variables | dict(env or {})
        service = {
            "host": number,
            "command": [text(word) for word in words],
            "folder": text(os.path.abspath(self.directory)),
            "environment": [(text(name), text(value)) for name, value in variables.items()],
            "log": text(os.path.abspath(log)),
        }
        row = self._lab.ask("start", service)
        if row["pid"] is None:
            raise SwrapError(f"{words} {row['progress'].get('why')}")
        self.processes.append((number, Process(self._lab, row["id"], row["pid"], words, log)))
        return self.processes[-1][1]

    def _follow(self, number: int) -> Process:
        """The latest program of a host, as it runs now."""
        rows = [row for row in self._lab.ask("services") if row["host"] == number]
        earlier = [process for where, process in self.processes if where == number]
        if not rows or not earlier:
            raise SwrapError(f"host {number} has started no program")
        return Process(self._lab, rows[-1]["id"], rows[-1]["pid"], earlier[-1].command, earlier[-1].log)

    def run(
        self,
        host: Host,
        *command: Word,
        env: Mapping[str, str] | None = None,
        input: str | None = None,
        timeout: float = 30,
    ) -> subprocess.CompletedProcess[str]:
        """Runs a program on a host to its end."""
        number, words = self.number(host), [str(word) for word in command]
        log = self._log(host)
        given, errors = log.with_suffix(".in"), log.with_suffix(".err")
        if input is not None:
            given.write_text(input)
        full = [self._lab.swrap, "run", "--dir", str(self._lab.network), f"--host={number}", "--", *words]
        variables = outside_environment() | self._variables | dict(env or {})
        # Files, because a daemon that it leaves behind would hold a pipe open.
        with open(os.devnull if input is None else given) as stdin, log.open("ab") as stdout, errors.open("ab") as stderr:
            try:
                status = subprocess.call(
                    full, cwd=self.directory, env=variables, stdin=stdin, stdout=stdout, stderr=stderr, timeout=timeout
                )
            except subprocess.TimeoutExpired:
                raise TimeoutError(f"after {timeout} s, {words} still runs:\n{log.read_text(errors='replace')}") from None
        return subprocess.CompletedProcess(words, status, *(it.read_text(errors="replace") for it in (log, errors)))

    exec = run

    def wait(self, *ports: str, timeout: float = 30) -> None:
        """Waits for listeners, each given as NAME:PORT or NAME:PORT/udp. No connection is made."""
        self._lab.call("wait", *ports, f"--timeout={timeout:f}s")

    def wait_for_port(self, host: Host, port: int, *, udp: bool = False, timeout: float = 30) -> None:
        """Waits until the host listens on a port, at any of its addresses. Fails at once if its programs have failed."""
        self.number(host)
        try:
            self.wait(f"{host}:{port}{'/udp' * udp}", timeout=timeout)
        except SwrapError as error:
            complaint, _, log = str(error).partition("\n")
            if " after " not in complaint:
                raise
            raise TimeoutError(f"after {timeout} s, nothing on {host} has port {port}\n{log}") from None

    def stop(self, *hosts: Host) -> None:
        self._lab.call("stop", *hosts)

    def kill(self, *hosts: Host) -> None:
        self._lab.call("kill", *hosts)

    def restart(self, *hosts: Host) -> None:
        self._lab.call("restart", *hosts)

    def pause(self, *hosts: Host) -> None:
        self._lab.call("pause", *hosts)

    def unpause(self, *hosts: Host) -> None:
        self._lab.call("unpause", *hosts)

    def poweroff(self, *hosts: Host) -> None:
        self._lab.call("poweroff", *hosts)

    def publish(self, host: Host, port: int, *, udp: bool = False) -> Address:
        """An address that the test's own process can dial, and that leads to the host's port."""
        if self._membership.has_joined:
            return Address(self.address(host), port)
        address, _, real = self._lab.call("publish", f"{self.number(host)}:{port}{'/udp' * udp}").rpartition(":")
        return Address(address, int(real))

    def forward(self, host: Host, port: int, address: str | tuple[str, int]) -> None:
        """Makes a host whose one port leads to a real service."""
        self._lab.call("forward", f"{host}:{port}", address if isinstance(address, str) else Address(*address[:2]))

    def dns(self, *words: Word) -> str:
        """Takes the words of `swrap dns`, as in `network.dns("set", "db", "replica")`."""
        return self._lab.call("dns", *words)

    def ps(self) -> list[dict[str, Any]]:
        """The hosts, as `swrap ps --json` has them."""
        return list(json.loads(self._lab.call("ps", "--json")))

    def logs(self, *hosts: Host) -> str:
        return self._lab.call("logs", *hosts)

    def events(self) -> list[dict[str, Any]]:
        """What has happened, as `swrap events --json` has it."""
        return [json.loads(line) for line in self._lab.call("events", "--json").splitlines()]

    def story(self, most_events: int = 20) -> str:
        """Every fault so far with its seed, and the last events."""
        lines = self._lab.call("events").splitlines() if self.is_up else []
        faults = [line for line in lines if line.split()[2] == "fault"]
        return "\n".join(["The faults:", *(faults or ["none"]), "The last events:", *lines[-most_events:]])

    @contextlib.contextmanager
    def fault(self, words: str) -> Iterator[int]:
        """Holds a fault for the length of a `with` block. The words are those of `swrap fault`."""
        printed = self._lab.call("fault", *shlex.split(words))
        if not printed.strip().isdecimal():
            raise SwrapError(f"{words!r} is no fault")
        try:
            yield int(printed)
        finally:
            try:
                self._lab.call("fault", "clear", printed.strip())
            except SwrapError:
                # A reset, or a fault with --for or --count, has ended by itself.
                if any(fault["id"] == int(printed) for fault in self.faults()):
                    raise

    def faults(self) -> list[dict[str, object]]:
        """The faults in force, as `swrap fault ls --json` has them."""
        return list(json.loads(self._lab.call("fault", "ls", "--json")))

    def connections(self) -> list[dict[str, object]]:
        """Each end of each open connection, as `swrap ls --connections --json` has them."""
        return list(json.loads(self._lab.call("ls", "--connections", "--json")))

    def close(self) -> None:
        """Ends every program, and moves the capture to `directory`."""
        self._membership.leave()
        try:
            if self.is_up:
                # Host 1 holds the lab itself, which ends the rest of that host.
                self.kill("2-254")
                if self.capture.exists():
                    self.capture = Path(shutil.move(self.capture, self.directory / self.capture.name))
        finally:
            self._lab.close()

    down = close
