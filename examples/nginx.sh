#!/bin/bash
# nginx stands in front of a back end whose link gets slower, until nginx's time-out strikes.
#
# Debian packages: nginx-light curl python3
set -eu
[[ -n ${SOCKET_WRAPPER_LAN:-} ]] || exec swrap run --lan --faults -- "$0"
# The network's directory ends with the lab, and so does what the servers write there.
cd "$SOCKET_WRAPPER_DIR"
PATH=$PATH:/usr/sbin

cat >nginx.conf <<'END'
master_process off; pid nginx.pid; events {}
http {
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    server {
        listen 80;
        location / { proxy_pass http://app; proxy_connect_timeout 1s; proxy_read_timeout 1s; }
    }
}
END
# The name has an address of each family, and nginx uses both.
swrap start app -- python3 -m http.server 80 --bind ::
swrap start web -- nginx -e stderr -p "$PWD" -c nginx.conf
swrap wait app:80 web:80

for delay in 0ms 200ms 800ms; do
    swrap fault delay $delay --between web app >/dev/null
    curl -so /dev/null --noproxy '*' -w "with a delay of $delay: status %{http_code} after %{time_total} s\n" http://web/
    swrap fault clear
done
