"""What pytest sees: the fixture, its marker and option, and the report of a failed test."""

import os
import shutil
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

from .network import Network

NETWORK = pytest.StashKey[Network]()
WIDER_NETWORKS = pytest.StashKey[list[Network]]()
HAS_FAILED = pytest.StashKey[bool]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--swrap", metavar="PATH", help="the swrap command [default: $SWRAP, or the one on PATH]")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "swrap(lan=True, capture=True): how the test's network is made")


def find_swrap(config: pytest.Config) -> str:
    given = config.getoption("swrap") or os.environ.get("SWRAP") or "swrap"
    swrap = shutil.which(config.invocation_params.dir / given if "/" in given else given)
    if not swrap:
        pytest.fail(f"{given}: command not found; install swrap, or name it with --swrap", pytrace=False)
    return os.path.abspath(swrap)


@pytest.fixture
def network(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Network]:
    """A network of this test's own. Everything in it ends with the test."""
    settings: dict[str, bool] = {}
    for marker in request.node.iter_markers("swrap"):
        settings = dict(marker.kwargs) | settings
    made = request.node.stash[NETWORK] = Network(find_swrap(request.config), tmp_path, **settings)
    yield made
    made.close()


@pytest.fixture(scope="session")
def network_factory(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Network]]:
    """Makes networks for fixtures of a wider scope. Each ends at its `close`, or else with the session."""
    made = request.config.stash.setdefault(WIDER_NETWORKS, [])

    def make(*, lan: bool = True, capture: bool = True) -> Network:
        made.append(Network(find_swrap(request.config), tmp_path_factory.mktemp("network"), lan=lan, capture=capture))
        return made[-1]

    yield make
    while made:
        made.pop().close()


def describe(network: Network) -> str:
    kept = network.directory / network.capture.name
    capture = f"The capture is {kept}" if network.capture.exists() else "Nothing was captured."
    return f"{network.story()}\n{capture}\nThe programs' output is in {network.directory}"


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report: pytest.TestReport = (yield).get_result()
    own = item.stash.get(NETWORK, None)
    if report.failed:
        item.stash[HAS_FAILED] = True
        uses_wider = "network_factory" in getattr(item, "fixturenames", ())
        wider = [it for it in item.config.stash.get(WIDER_NETWORKS, []) if uses_wider and it.is_up]
        report.sections += [("swrap", describe(it)) for it in [own, *wider] if it]
    elif own and report.when == "teardown" and HAS_FAILED not in item.stash:
        (own.directory / own.capture.name).unlink(missing_ok=True)
