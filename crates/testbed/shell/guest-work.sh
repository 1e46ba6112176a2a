#!/bin/sh
# What a demo guest does: it reads all of its files again and again, and logs each pass on its disk.
pass=0
while true; do
    echo 1 >/proc/sys/vm/drop_caches
    cat /data/files/* >/dev/null
    pass=$((pass + 1))
    echo "$pass" >>/data/passes
    sync
    sleep 3
done
