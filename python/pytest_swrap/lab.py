"""One lab of swrap's, and the two ways to ask it: the command, and its control socket."""

import json
import os
import socket
import subprocess
from pathlib import Path
from typing import Any

# The lab goes down when this input ends, so nothing outlives even a pytest that was killed.
HOLD = 'echo "$SOCKET_WRAPPER_DIR"; read -r _; exec "$0" down'


class SwrapError(Exception):
    """swrap has refused something, or a program has ended while it was waited for."""


def outside_environment() -> dict[str, str]:
    """The environment without whatever network pytest itself is in."""
    return {name: value for name, value in os.environ.items() if not name.startswith("SOCKET_WRAPPER_")}


class Lab:
    def __init__(self, swrap: str, log: Path, *, lan: bool) -> None:
        """`log` gets its complaints."""
        self.swrap = swrap
        command = [swrap, "run", "--fresh", "--host=1", "--faults", *["--lan"] * lan, "--", "sh", "-c", HOLD, swrap]
        with log.open("wb") as errors:
            # A session of its own spares it the terminal's Ctrl-C, so that it lives to end the others.
            self._owner = subprocess.Popen(
                command,
                env=outside_environment(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
            )
        assert self._owner.stdout
        if not (line := self._owner.stdout.readline()):
            self.close()
            raise SwrapError(log.read_text(errors="replace").strip() or "swrap has ended")
        self.network = Path(os.fsdecode(line.rstrip(b"\n")))

    def call(self, verb: str, *words: object) -> str:
        """What a verb of the command prints."""
        command = [self.swrap, verb, "--dir", str(self.network), *map(str, words)]
        done = subprocess.run(
            command, capture_output=True, text=True, stdin=subprocess.DEVNULL, env=outside_environment(), check=False
        )
        if done.returncode:
            raise SwrapError(done.stderr.strip())
        return done.stdout

    def ask(self, request: str, value: object = None) -> Any:
        """The answer to a request of the control socket, as `crates/lab/src/protocol.rs` has them."""
        # The directory's own path may be too long for a Unix address.
        directory = os.open(self.network, os.O_PATH)
        try:
            with socket.socket(socket.AF_UNIX) as line, line.makefile("rb") as answers:
                line.connect(f"/proc/self/fd/{directory}/.swrap.lab")
                line.sendall(json.dumps({"request": request, "with": value}).encode() + b"\n")
                reply = json.loads(answers.read() or b'{"Err": "the lab has ended"}')
        finally:
            os.close(directory)
        if "Err" in reply:
            raise SwrapError(reply["Err"])
        return reply["Ok"]

    @property
    def is_up(self) -> bool:
        return self._owner.poll() is None

    def close(self) -> None:
        if self._owner.returncode is None:
            self._owner.communicate()
