"""A replica catches up after a partition. It needs the plugin, and Redis."""


def test_a_replica_catches_up(network):
    network.start("db", "redis-server", "--protected-mode", "no")
    network.wait_for_port("db", 6379)
    replica = network.start("copy", "redis-server", "--replicaof", "db", 6379)
    replica.wait_for_output("Finished with success")

    def redis(host, *words):
        return network.run(host, "redis-cli", *words).stdout.strip()

    with network.fault("drop --between db copy"):
        assert redis("db", "set", "answer", 42) == "OK"
        assert redis("copy", "get", "answer") == ""
    assert network.run("db", "redis-cli", input="set done 1\nwait 1 20000\n").stdout == "OK\n1\n"
    assert redis("copy", "get", "answer") == "42"
