"""A pytest plugin that gives each test a network of its own, in the fixture `network`."""

from .network import Host, Network
from .process import Process, SwrapError

__all__ = ["Host", "Network", "Process", "SwrapError"]
