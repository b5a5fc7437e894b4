"""What pytest sees: the fixture, its marker and option, and the report of a failed test."""

import os
import shutil
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

from .network import Network

NETWORK = pytest.StashKey[Network]()
HAS_FAILED = pytest.StashKey[bool]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--swrap", metavar="PATH", help="the swrap command [default: $SWRAP, or the one on PATH]")


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "swrap(lan=True, capture=True): how the test's network is made")


@pytest.fixture
def network(request: pytest.FixtureRequest, tmp_path: Path) -> Iterator[Network]:
    """A network of this test's own. Everything in it ends with the test."""
    given = request.config.getoption("swrap") or os.environ.get("SWRAP") or "swrap"
    swrap = shutil.which(request.config.invocation_params.dir / given if "/" in given else given)
    if not swrap:
        pytest.fail(f"{given}: command not found; install swrap, or name it with --swrap", pytrace=False)
    settings: dict[str, bool] = {}
    for marker in request.node.iter_markers("swrap"):
        settings = dict(marker.kwargs) | settings
    made = request.node.stash[NETWORK] = Network(os.path.abspath(swrap), tmp_path, **settings)
    yield made
    made.close()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, Any, None]:
    report: pytest.TestReport = (yield).get_result()
    network = item.stash.get(NETWORK, None)
    if network is None:
        return
    kept = network.directory / network.capture.name
    if report.failed:
        item.stash[HAS_FAILED] = True
        capture = f"The capture is {kept}" if network.capture.exists() else "Nothing was captured."
        report.sections.append(("swrap", f"{capture}\nThe programs' output is in {network.directory}"))
    elif report.when == "teardown" and HAS_FAILED not in item.stash:
        kept.unlink(missing_ok=True)
