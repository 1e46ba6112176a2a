#!/bin/sh
# What a demo guest does: it reads all of its files, and logs the pass on its disk.
# `work loop` does so again and again, until `work stop`.
case $1 in
loop)
    touch /tmp/go /tmp/going
    while [ -e /tmp/go ]; do
        work once
        if grep -qs xen /sys/hypervisor/type; then sleep 7; else sleep 3; fi
    done
    rm /tmp/going
    ;;
stop)
    rm -f /tmp/go
    while [ -e /tmp/going ]; do sleep 0.2; done
    ;;
once)
    echo 1 >/proc/sys/vm/drop_caches
    cat /data/files/* >/dev/null
    touch /data/passes
    pass=$(($(wc -l </data/passes) + 1))
    echo "$pass" >>/data/passes
    sync
    ;;
esac
