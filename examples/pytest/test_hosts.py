"""Three hosts, two of them on port 80."""

import sys

import pytest

SERVER = """import socket
server = socket.create_server(("", 80))
print("ready", flush=True)
connection, caller = server.accept()
connection.send(f"{connection.getsockname()[0]} greets {caller[0]}".encode())"""
CLIENT = "import socket, sys; print(socket.create_connection((sys.argv[1], 80)).recv(99).decode())"


@pytest.mark.parametrize("address", ["127.0.0.10", "127.0.0.11"])
def test_each_server_has_its_own_port_80(network, address):
    for host in (10, 11):
        assert network.start(host, sys.executable, "-c", SERVER).stdout.readline() == "ready\n"
    client = network.start(20, sys.executable, "-c", CLIENT, address)
    assert client.communicate()[0] == f"{address} greets 127.0.0.20\n"
