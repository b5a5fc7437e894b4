#!/bin/sh
# Runs the demo's server as host 10 and its client as host 20, in a fresh network.
#
# Usage: demo.sh DIRECTORY     (which holds swrap and demo, and gets the capture)
set -eu
cd "${1:?usage: demo.sh DIRECTORY}"
rm -f demo.pcap
# shellcheck disable=SC2016 # for the inner shell
./swrap run --pcap demo.pcap -- sh -ec '
    ./swrap run --host 10 -- ./demo server &
    ./swrap run --host 20 -- ./demo client 127.0.0.10
    wait $!'
echo "The capture is $PWD/demo.pcap"
