"""A pytest plugin that gives each test a network of its own, in the fixture `network`."""

from .lab import SwrapError
from .network import Address, Host, Network
from .process import Process

__all__ = ["Address", "Host", "Network", "Process", "SwrapError"]
