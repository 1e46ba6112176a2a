#!/bin/sh
# Turns a clean Debian system into a golden image. It runs inside that system, in the folder with Kindred's packages.
set -eu
dpkg --install kindred-guest_*.deb
echo "OPTIONS=\"$1\"" >/etc/default/kindred-guest

cat >/etc/systemd/system/testbed-shell.service <<'END'
[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/local/bin/testbed-shell
# As in a login shell, a program ends when the reader of its pipe has.
IgnoreSIGPIPE=no
[Install]
WantedBy=graphical.target
END
systemctl enable testbed-shell

echo "/dev/vda / ext4 noatime 0 0" >/etc/fstab
echo debian >/etc/hostname
echo "127.0.0.1 localhost debian" >/etc/hosts
: >/etc/resolv.conf
# Each clone makes its own.
: >/etc/machine-id
rm -r /root/*
