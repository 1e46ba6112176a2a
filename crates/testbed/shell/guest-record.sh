#!/bin/sh
# `record start` has the recorder write to the virtio port "recording", until `record stop`.
# Its other files lie in /dev, which is on no disk and outlives the initramfs.
set -e
case $1 in
start)
    until name=$(grep -ls '^recording$' /sys/class/virtio-ports/*/name); do sleep 0.1; done
    port=/dev/$(basename "$(dirname "$name")")
    kindred-guest record --buffer 128M </dev/null >"$port" 2>/dev/recorder.log &
    recorder=$!
    echo "$recorder" >/dev/recorder.pid
    until grep -qs recording /dev/recorder.log; do
        kill -0 "$recorder"
        sleep 0.1
    done
    ;;
stop)
    sync
    read -r recorder </dev/recorder.pid
    kill "$recorder"
    ;;
esac
