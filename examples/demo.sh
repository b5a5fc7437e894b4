#!/bin/sh
# Runs the demo's server and client on two hosts. Then it names the hosts, parts them and joins them again.
#
# Usage: demo.sh DIRECTORY     (which holds swrap and demo, and gets the capture)
# shellcheck disable=SC2016 # for the inner shells
set -eu
cd "${1:?usage: demo.sh DIRECTORY}"
rm -f demo.pcap
echo '== Two hosts'
./swrap run --pcap demo.pcap -- sh -ec '
    ./swrap run --host 10 -- ./demo server &
    ./swrap run --host 20 -- ./demo client 127.0.0.10
    wait $!'
echo "The capture is $PWD/demo.pcap"

echo '== Names'
if ./swrap run --lan -- true 2>&1; then
    lan=--lan server=db names='
    echo "Host 10 is called $(./swrap run --host 10 --name db -- uname -n)"
    echo "Host 20 is called $(./swrap run --host 20 --name app -- uname -n)"'
else
    echo 'Names need the seal, so the rest is shown without them.'
    lan='' server=127.0.0.10 names=:
fi
./swrap run $lan --faults -- sh -ec "$names"'
    ./swrap run --host 10 -- ./demo server &
    echo "== A partition: swrap fault drop --between 10 20"
    ./swrap fault drop --between 10 20 >/dev/null
    if ./swrap run --host 20 -- ./demo client "$0" 2>&1; then exit 1; fi
    ./swrap fault ls
    echo "== Its healing: swrap fault clear"
    ./swrap fault clear
    ./swrap run --host 20 -- ./demo client "$0"
    wait $!' $server
