#!/bin/bash
# nginx stands in front of a back end whose link gets slower, until nginx's time-out strikes.
#
# Debian packages: nginx-light curl python3
set -eu
[[ -n ${SOCKET_WRAPPER_LAN:-} ]] || exec swrap run --lan --faults -- "$0"
work=$(mktemp -d) && cd "$work"
trap 'jobs -p | xargs -r kill -KILL; wait 2>/dev/null; rm -rf "$work"' EXIT
PATH=$PATH:/usr/sbin

cat >nginx.conf <<'END'
daemon off; master_process off; pid nginx.pid; events {}
http {
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {
        listen 80;
        location / { proxy_pass http://app; proxy_connect_timeout 1s; proxy_read_timeout 1s; }
    }
}
END
swrap run --host 10 --name app -- true
swrap run --host 11 --name web -- true
swrap run --name app -- python3 -m http.server --bind :: 80 >app.log 2>&1 &
swrap run --name web -- nginx -e nginx.log -p "$work" -c nginx.conf &
visit() { swrap run --host 20 -- curl -so /dev/null --noproxy '*' "$@"; }
visit --retry 30 --retry-delay 1 --retry-all-errors --fail http://app/ http://web/ >/dev/null

for delay in 0ms 200ms 800ms; do
    swrap fault delay $delay --between web app >/dev/null
    visit -w "with a delay of $delay: status %{http_code} after %{time_total} s\n" http://web/
    swrap fault clear
done
