#!/bin/bash
# Domain-0's first process in a testbed host. It gets `name`, `address`, `folder` and `build` from the lines put before it.
# shellcheck disable=SC2154
export PATH=/usr/sbin:/usr/bin:/usr/lib/xen-4.17/bin
mkdir -p /dev/pts /dev/shm /dev/shared "$build"
mount -t devpts devpts /dev/pts
mount -t tmpfs tmpfs /dev/shm
mount -t 9p -o ro,cache=loose,msize=262144 build "$build"
modprobe -a virtio_net nbd xenfs xen-evtchn xen-gntdev xen-blkback
mount -t xenfs xenfs /proc/xen

hostname "$name"
ip link set lo up
ip address add "$address/24" dev eth0
ip link set eth0 up
# libvirt tells the source of a migration the target's name, not its address.
for number in {1..9}; do echo "10.77.0.$((10 + number)) h$number"; done >>/etc/hosts

mkdir -p /run/xen /run/xenstored /run/lock /var/lib/xenstored /var/log/libvirt/libxl /var/log/xen /etc/libvirt
ln -s "$folder/../logs/$name-libxl.log" /var/log/libvirt/libxl/libxl-driver.log
oxenstored --pid-file /run/xenstored.pid
xen-init-dom0
xl sched-credit2 -d 0 -w 2048
xenconsoled --log=guest --log-dir="$folder/log"
cp "$folder/etc/libvirtd.conf" /etc/libvirt/
# It comes with the daemon, and would keep that from starting.
rm /usr/lib/x86_64-linux-gnu/libvirt/connection-driver/libvirt_driver_qemu.so
echo 'autoballoon = 0' >/etc/libvirt/libxl.conf

# Runs a program until it ends, or its caller hangs up.
watched() {
    exec 3<&0
    "$@" </dev/null 2>&1 3<&- &
    local program=$!
    { read -r _ <&3 || kill -9 "$program"; } >/dev/null 2>&1 &
    local watcher=$!
    wait "$program"
    local status=$?
    kill "$watcher"
    echo "@ended $status"
}
{
    declare -f watched
    # shellcheck disable=SC2016
    echo 'read -r line && eval "$line"'
} >/run/obey.sh
echo "host ready"
exec socat TCP-LISTEN:7000,fork,reuseaddr,backlog=64 EXEC:"bash /run/obey.sh",nofork
