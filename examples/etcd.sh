#!/bin/bash
# A cluster of three etcd servers loses its leader to a partition, elects another, and takes the old one back.
#
# Debian packages: etcd-server etcd-client
set -eu
[[ -n ${SOCKET_WRAPPER_LAN:-} ]] || exec swrap run --lan --faults -- "$0"
# The network's directory ends with the lab, and so does what the servers write there.
cd "$SOCKET_WRAPPER_DIR"

# await COMMAND...: repeats it until it succeeds, for a minute at most.
await() {
    local deadline=$((SECONDS + 60))
    until "$@"; do ((SECONDS < deadline)) && sleep 0.2 || exit; done
}
# ask NODE ARGUMENTS...: runs etcdctl on that machine, where it finds its server on localhost.
ask() { swrap exec "$1" -- etcdctl --command-timeout 1s "${@:2}" 2>/dev/null; }
find_leader() {
    for leader; do
        [[ $(ask "$leader" endpoint status | cut -d , -f 5) == ' true' ]] && return
    done
}

for n in 1 2 3; do
    swrap start node$n -- etcd --name node$n --listen-peer-urls http://0.0.0.0:2380 \
        --initial-advertise-peer-urls http://node$n:2380 \
        --initial-cluster node1=http://node1:2380,node2=http://node2:2380,node3=http://node3:2380
done
await find_leader node1 node2 node3
old=$leader
echo "$old leads"

swrap fault drop --host "$old" >/dev/null
mapfile -t others < <(printf '%s\n' node1 node2 node3 | grep -vx "$old")
await find_leader "${others[@]}"
echo "$old is cut off, and $leader leads"
await ask "$leader" put written 'during the partition' >/dev/null
ask "$old" get written || echo "$old has no quorum, and gives no answer"

swrap fault clear
value=$(await ask "$old" get --print-value-only written)
echo "$old is back, and has what was written $value"
