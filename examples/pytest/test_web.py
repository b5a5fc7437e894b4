"""A test talks to its service from its own process, under plain pytest and under `swrap run --seal -- pytest`."""

import os
import sys
from urllib.request import ProxyHandler, build_opener

import pytest

# A proxy of the real machine's knows nothing of the lab.
fetch = build_opener(ProxyHandler({})).open


@pytest.fixture
def web(network):
    (network.directory / "index.html").write_text("hello")
    network.start("web", sys.executable, "-m", "http.server", 80)
    network.wait("web:80")
    return network


def test_through_a_published_port(web):
    url = f"http://{web.publish('web', 80)}/"
    assert fetch(url).read() == b"hello"
    with web.fault("drop --host web"), pytest.raises(OSError, match="timed out"):
        fetch(url, timeout=0.5)


@pytest.mark.skipif("SOCKET_WRAPPER_SEAL" not in os.environ, reason="it needs swrap run --seal -- pytest")
def test_by_name_from_host_1(web):
    assert fetch("http://web/").read() == b"hello"
    web.stop("web")
    with pytest.raises(OSError, match="refused"):
        fetch("http://web/")
