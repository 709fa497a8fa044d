#!/bin/sh
# Installs or upgrades the gateway on Raspberry Pi OS or Debian, 12 or later, from this checkout.
# The configuration and the spool are kept. DESTDIR, for tests, moves the files that it writes.
set -eu
umask 022

here=$(cd "$(dirname "$0")" && pwd)
root=${DESTDIR:-}
venv=$root/opt/bodyhub-gateway
settings=$root/etc/bodyhub-gateway

fail() {
    echo "install.sh: $1" >&2
    exit 2
}

[ "$(id -u)" = 0 ] || fail "This needs root. Run it with sudo."
[ "$(getconf LONG_BIT)" = 64 ] ||
    fail "This system is 32-bit, for which NumPy has no package. Use Raspberry Pi OS Lite (64-bit)."
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    fail "Python 3.11 or later is needed. Use Raspberry Pi OS or Debian, 12 or later."

echo "Installing BlueZ and the gateway..."
apt-get update -q
apt-get install -q -y --no-install-recommends bluez dbus python3-venv rfkill
python3 -m venv "$venv"
"$venv/bin/pip" install -q --require-hashes -r "$here/requirements.txt"
"$venv/bin/pip" install -q --no-deps --force-reinstall "$here/../.."
mkdir -p "$root/usr/local/bin"
ln -sf "$venv/bin/bodyhub-gateway" "$root/usr/local/bin/bodyhub-gateway"

id bodyhub >/dev/null 2>&1 ||
    useradd --system --user-group --no-create-home --shell /usr/sbin/nologin bodyhub
install -d -m 0750 "$settings"
chgrp bodyhub "$settings"

units=$root/etc/systemd
install -D -m 0644 "$here/bodyhub-gateway.service" "$units/system/bodyhub-gateway.service"
install -D -m 0644 "$here/bodyhub-dock@.service" "$units/system/bodyhub-dock@.service"
# An earlier release set the watchdog to 14 s in this file, which overrode the system's minute.
rm -f "$units/system.conf.d/bodyhub.conf"
install -D -m 0644 "$here/watchdog.conf" "$units/system.conf.d/10-bodyhub.conf"
install -D -m 0644 "$here/journal.conf" "$units/journald.conf.d/bodyhub.conf"
install -D -m 0644 "$here/bluetooth.rules" "$root/etc/udev/rules.d/90-bodyhub-bluetooth.rules"
install -D -m 0644 "$here/dock.rules" "$root/etc/udev/rules.d/90-bodyhub-dock.rules"

udevadm control --reload || echo "udev did not take the new rules. Reboot before plugging anything in."
rfkill unblock bluetooth || echo "Bluetooth could not be unblocked. Is there an adapter?"
timedatectl set-ntp true || echo "NTP could not be turned on. Install systemd-timesyncd or chrony."
systemctl daemon-reexec
systemctl restart systemd-journald.service
journalctl --flush || echo "The log could not be moved to the disk. It will be after a reboot."
systemctl enable bluetooth.service bodyhub-gateway.service
systemctl start bluetooth.service

if [ -f "$settings/gateway.toml" ]; then
    systemctl restart bodyhub-gateway.service
    systemctl try-restart 'bodyhub-dock@*.service'
    echo "Upgraded. Check it with: sudo bodyhub-gateway status"
else
    echo "Installed. Next: sudo bodyhub-gateway setup ENROLMENT_FILE"
fi
