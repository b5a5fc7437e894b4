"""The plugin, as a test uses it. It needs swrap on PATH."""

import re
import signal
import socket
import sys
from pathlib import Path

import pytest

from pytest_swrap import SwrapError

pytest_plugins = ["pytester"]

SERVER = """import socket, sys
server = socket.create_server((sys.argv[1], 80))
while True:
    connection, caller = server.accept()
    connection.send(f"{connection.getsockname()[0]} greets {caller[0]}".encode())"""
CLIENT = "import socket, sys; print(socket.create_connection((sys.argv[1], 80), timeout=1).recv(99).decode())"
# It leaves its session and its environment behind, and writes down who it has become.
DAEMON = "setsid -f env -i sh -c 'echo $$ >pid; exec sleep 600'; until [ -s pid ]; do sleep 0.01; done"


def serve(network, host, address=""):
    server = network.start(host, sys.executable, "-c", SERVER, address)
    network.wait_for_port(host, 80)
    return server


def call(network, host, address):
    return network.run(host, sys.executable, "-c", CLIENT, address)


def test_hosts_have_names_and_a_loopback_each(network):
    serve(network, "web")
    serve(network, "db", "127.0.0.1")
    assert call(network, "db", "WEB").stdout == f"{network.address('web')} greets {network.address('db')}\n"
    assert call(network, "db", "localhost").stdout == "127.0.0.1 greets 127.0.0.1\n"
    assert "refused" in call(network, "web", "db").stderr
    assert [network.number(host) for host in ("web", "DB", 12, "host13", "app")] == [10, 11, 12, 13, 14]


@pytest.mark.swrap(lan=False)
def test_without_the_lan_hosts_have_numbers(network):
    serve(network, 10)
    assert call(network, 20, network.address(10)).stdout == "127.0.0.10 greets 127.0.0.20\n"
    with pytest.raises(SwrapError, match="--lan"):
        network.start("db", "true")


def test_a_fault_lasts_as_long_as_its_block(network):
    serve(network, "web")
    with pytest.raises(KeyError), network.fault("drop --host web") as number:
        assert "timed out" in call(network, "app", "web").stderr
        assert [(fault["id"], fault["kind"]) for fault in network.faults()] == [(number, "drop")]
        raise KeyError
    with network.fault("reset"), network.fault("refuse --count 1"):
        assert "refused" in call(network, "app", network.address("web")).stderr
    assert call(network, "app", "web").returncode == 0


def test_a_program_has_input_environment_output_and_a_status(network):
    done = network.run(10, "sh", "-c", "cat; echo $WORD >&2; exit 3", input="in", env={"WORD": "out"})
    assert (done.stdout, done.stderr, done.returncode) == ("in", "out\n", 3)
    server = network.start(10, "sh", "-c", "echo ready; exec sleep 600")
    server.wait_for_output("ready")
    assert server.poll() is None
    server.kill()
    assert server.poll() == -signal.SIGKILL


def test_a_host_is_paused_cut_off_and_started_again(network):
    def state():
        return next(row["state"] for row in network.ps() if row["name"] == "web")

    first = serve(network, "web")
    network.pause("web")
    assert state() == "paused" and "timed out" in call(network, "app", "web").stderr
    network.poweroff("web")
    assert (state(), first.poll()) == ("off", -signal.SIGKILL)
    again = network.start("web")
    network.wait("web:80")
    network.dns("set", "shop.test", "web")
    assert again.poll() is None and "greets" in network.exec("app", sys.executable, "-c", CLIENT, "shop.test").stdout
    assert [event["kind"] for event in network.events() if event["host"] == "web"][:3] == ["start", "pause", "poweroff"]


def test_the_test_dials_a_published_port_and_never_the_real_network(network):
    serve(network, "web")
    with socket.create_connection(network.publish("web", 80)) as connection:
        assert connection.recv(99).endswith(b"greets 10.0.0.1")
    with pytest.raises(SwrapError, match="publish"):
        socket.create_connection((network.address("web"), 80))


def test_a_wider_fixture_has_a_network_whose_faults_a_failure_names(pytester):
    pytester.makepyfile("""
        import pytest
        @pytest.fixture(scope="module")
        def shared(network_factory):
            network = network_factory()
            network.start("db", "sleep", 600)
            return network
        def test_passes(shared): assert shared.number("db") == 10
        def test_fails(shared):
            with shared.fault("loss 5% --host db --seed 77"): assert False
    """)
    result = pytester.runpytest_subprocess()
    result.assert_outcomes(passed=1, failed=1)
    result.stdout.fnmatch_lines(["*fault*loss 5% --host db --seed 77", "The last events:", "*db*start*sleep 600"])


def test_a_mistake_is_named(network):
    with pytest.raises(SwrapError, match="'80'"), network.fault("delay 80"):
        pass
    for host in ("no name", 255):
        with pytest.raises(SwrapError, match=str(host)):
            network.start(host, "true")
    network.start("web", "no-such-server")
    with pytest.raises(SwrapError, match="no-such-server: command not found"):
        network.wait_for_port("web", 80)
    with pytest.raises(TimeoutError, match="nothing on db has port 53"):
        network.wait_for_port("db", 53, udp=True, timeout=0.1)
    with pytest.raises(TimeoutError, match="still runs"):
        network.run("db", "sleep", 600, timeout=0.1)


@pytest.mark.parametrize("workers", [[], ["-n", "2"]])
def test_all_ends_with_a_test_and_only_a_failed_one_keeps_its_capture(pytester, workers):
    pytester.makepyfile(f"""
        import sys, pytest
        @pytest.mark.parametrize("number", range(4))
        def test(network, number):
            network.run("web", "sh", "-c", {DAEMON!r})
            network.start("web", sys.executable, "-c", {SERVER!r}, "")
            network.wait_for_port("web", 80)
            assert "greets" in network.run("app", sys.executable, "-c", {CLIENT!r}, "web").stdout
            assert number != 2
    """)
    result = pytester.runpytest_subprocess(*workers)
    result.assert_outcomes(passed=3, failed=1)
    (capture,) = map(Path, re.findall(r"^The capture is (.*)", result.stdout.str(), re.MULTILINE))
    assert b"10.53.57.10 greets" in capture.read_bytes()
    assert {path.resolve() for path in pytester.path.rglob("*.pcap")} == {capture}
    daemons = {path.read_text().strip() for path in pytester.path.rglob("pid")}
    assert len(daemons) == 4 and not any(Path("/proc", pid).exists() for pid in daemons)


def test_a_missing_command_is_named(pytester):
    pytester.makepyfile("def test(network): pass")
    pytester.runpytest_subprocess("--swrap=./absent").stdout.fnmatch_lines(["./absent: command not found*--swrap"])
