#!/bin/bash
# Redis Sentinel promotes a replica when the master is cut off, and makes the old master a replica when it is back.
#
# Debian packages: redis-server redis-sentinel
set -eu
[[ -n ${SOCKET_WRAPPER_LAN:-} ]] || exec swrap run --lan --faults -- "$0"
# The network's directory ends with the lab, and so does what the servers write there.
cd "$SOCKET_WRAPPER_DIR"

# await COMMAND...: repeats it until it succeeds, for a minute at most.
await() {
    local deadline=$((SECONDS + 60))
    until "$@"; do ((SECONDS < deadline)) && sleep 0.2 || exit; done
}
# has NAME TEXT ARGUMENTS...: whether what redis-cli says on that machine has the text.
has() { swrap exec "$1" -- redis-cli "${@:3}" 2>/dev/null | grep -q "$2"; }

redis=(redis-server --protected-mode no --repl-diskless-sync-delay 0)
swrap start alpha -C alpha -- "${redis[@]}"
swrap start beta -C beta -- "${redis[@]}" --replicaof alpha 6379
await has beta master_link_status:up info replication
for n in 1 2 3; do
    printf 'sentinel %s\n' 'resolve-hostnames yes' 'monitor shop alpha 6379 2' 'down-after-milliseconds shop 1000' \
        'failover-timeout shop 5000' >watch$n.conf
    swrap start watch$n -- redis-sentinel watch$n.conf
done
for n in 1 2 3; do await has watch$n slaves=1,sentinels=3 -p 26379 info sentinel; done
echo 'alpha is the master, and beta its replica'

swrap fault drop --host alpha >/dev/null
await has beta role:master info replication
await has beta OK set written 'during the partition'
echo 'alpha is cut off, and beta is the master'

swrap fault clear
await has alpha 'during the partition' get written
echo 'alpha is back as a replica, and has what was written during the partition'
