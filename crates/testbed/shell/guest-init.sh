#!/bin/busybox sh
# shellcheck shell=dash
# A testbed guest's first process. It runs each line that comes over the second serial port as a command.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t devtmpfs dev /dev
mount -t proc proc /proc
mount -t sysfs sys /sys
while read -r module; do insmod "$module"; done </modules.list

exec 3<>/dev/ttyS1
stty raw -echo <&3
echo "guest ready"
while read -r line <&3; do
    sh -c "$line" </dev/null >&3 2>&1 3>&-
    echo "@exit $?" >&3
done
