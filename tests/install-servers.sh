#!/bin/sh
# Installs the servers and the browser that the tests start, if any is missing.
set -eu
PATH="$PATH:/usr/sbin"
for folder in /usr/lib/postgresql/*/bin; do PATH="$PATH:$folder"; done

missing=""
for pair in mosquitto:mosquitto influxd:influxdb redis-server:redis-server initdb:postgresql \
    dbus-daemon:dbus chromium:chromium promtool:prometheus systemd-analyze:systemd git:git \
    nginx:nginx mosquitto_sub:mosquitto-clients curl:curl wget:wget tinyproxy:tinyproxy-bin; do
    command -v "${pair%%:*}" >/dev/null || missing="$missing ${pair#*:}"
done
[ -n "$missing" ] || exit 0

if ! command -v apt-get >/dev/null; then
    echo "The tests need these, by their Debian names:$missing. Install them and run again." >&2
    exit 2
fi
as_root=""
[ "$(id -u)" = 0 ] || as_root="sudo"
echo "The tests need Debian packages that are missing. Installing with ${as_root:+sudo }apt-get:$missing"
echo "Debian may enable them as system services. The tests do not use those: they start their own."
$as_root apt-get update -qq
# shellcheck disable=SC2086
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing >/dev/null
