"""The test's own process and a lab's network: joining it under the seal, and else keeping clear of its addresses."""

import functools
import os
import shlex
import sys
from collections.abc import Sequence
from typing import Any

from .lab import Lab, SwrapError

LAN_PREFIXES = "10.53.57.", "fd00::5357:5f"


class Membership:
    """While this lasts, a sealed pytest is on host 1 of the lab's network."""

    # The one that came last is in force, since a wider fixture's network outlasts a test's.
    joined: list["Membership"] = []  # noqa: RUF012
    outside: dict[str, str] = {}  # noqa: RUF012

    def __init__(self, lab: Lab, flags: Sequence[str], *, lan: bool) -> None:
        self._variables: dict[str, str] = {}
        self.is_guarded = lan and not os.environ.get("SOCKET_WRAPPER_DIR")
        if os.environ.get("SOCKET_WRAPPER_SEAL"):
            words = shlex.split(lab.call("env", "--host=1", *flags))
            pairs = (word.removesuffix(";").split("=", 1) for word in words if word.startswith("SOCKET_WRAPPER_"))
            self._variables = dict(pairs)
        if self.is_guarded:
            install_guard()
        self._apply(self, joins=True)

    @property
    def has_joined(self) -> bool:
        return bool(self._variables)

    def leave(self) -> None:
        if self in self.joined:
            self._apply(self, joins=False)

    @classmethod
    def _apply(cls, member: "Membership", *, joins: bool) -> None:
        if not cls.joined:
            cls.outside = {name: value for name, value in os.environ.items() if name.startswith("SOCKET_WRAPPER_")}
        changed = {name for it in [*cls.joined, member] for name in it._variables}
        (cls.joined.append if joins else cls.joined.remove)(member)
        wanted = cls.outside | (cls.joined[-1]._variables if cls.joined else {})
        for name in changed:
            if name in wanted:
                os.environ[name] = wanted[name]
            else:
                os.environ.pop(name, None)


def guard(event: str, arguments: tuple[Any, ...]) -> None:
    if event in ("socket.connect", "socket.sendto") and any(it.is_guarded for it in Membership.joined):
        address = arguments[1]
        if isinstance(address, tuple) and str(address[0]).startswith(LAN_PREFIXES):
            raise SwrapError(
                f"{address[0]} is a host of the lab, and this process would look for it on the real network; "
                "dial network.publish(host, port), or start the tests with swrap run --seal -- pytest"
            )


@functools.cache
def install_guard() -> None:
    """An audit hook cannot be removed, so there is only ever one."""
    sys.addaudithook(guard)
