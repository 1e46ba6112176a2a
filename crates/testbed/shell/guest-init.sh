#!/bin/busybox sh
# shellcheck shell=dash
# A testbed guest's first process. It runs each line that comes over the second serial port or console as a command.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
# Each hypervisor refuses the other's drivers.
while read -r module; do insmod "$module" 2>/dev/null; done </modules.list

# With system=DISK on the kernel's command line, this only starts the system on that disk.
# With record=yes too, the recorder sees all of its boot.
if [ -n "${system:-}" ]; then
    if [ -n "${record:-}" ]; then record start; fi
    mount "$system" /data && exec switch_root /data "${first:-/sbin/init}"
fi

port=/dev/ttyS1
grep -qs xen /sys/hypervisor/type && port=/dev/hvc1
# A migration hangs a Xen console up.
while true; do
    if [ -e $port ] && command exec 3<>$port; then
        stty raw -echo <&3
        echo "guest ready"
        while read -r line <&3; do
            sh -c "$line" </dev/null >&3 2>&1 3>&-
            echo "@exit $?" >&3
        done
    fi
    sleep 0.2
done
