"""A fixture that gives each test a network of its own, with as many hosts as it likes."""

import os
import subprocess
from collections.abc import Iterator
from pathlib import Path

import pytest


class Network:
    def __init__(self, directory: Path) -> None:
        library = subprocess.check_output(["pkg-config", "--libs", "socket_wrapper"], text=True).strip()
        (directory / "net").mkdir()
        self.started: list[subprocess.Popen[str]] = []
        self.environment = os.environ | {
            "LD_PRELOAD": library,
            "SOCKET_WRAPPER_DIR": str(directory / "net"),
            "SOCKET_WRAPPER_PCAP_FILE": str(directory / "traffic.pcap"),
        }

    def start(self, host: int, *command: str) -> "subprocess.Popen[str]":
        """Starts a command on 127.0.0.<host>. It is ended with the test."""
        environment = self.environment | {"SOCKET_WRAPPER_DEFAULT_IFACE": str(host)}
        self.started.append(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True))
        return self.started[-1]


@pytest.fixture
def network(tmp_path: Path) -> Iterator[Network]:
    network = Network(tmp_path)
    yield network
    for process in network.started:
        process.kill()
        process.wait()
