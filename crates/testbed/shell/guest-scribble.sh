#!/bin/sh
# Writes random bytes to a disk and to a copy in memory, and reads the whole disk back after each write.
# It counts its rounds in /tmp/rounds, and ends at the first error or wrong byte.
set -e
disk=$1
dd if="$disk" of=/tmp/copy bs=1M iflag=direct status=none
round=0
while true; do
    round=$((round + 1))
    place=$((round * 37 % 1900))
    head -c $((512 * (1 + round % 96))) /dev/urandom >/tmp/piece
    dd if=/tmp/piece of=/tmp/copy bs=512 seek=$place conv=notrunc status=none
    dd if=/tmp/piece of="$disk" bs=512 seek=$place conv=notrunc,fsync status=none
    dd if="$disk" of=/tmp/back bs=1M iflag=direct status=none
    cmp /tmp/back /tmp/copy
    echo "$round" >/tmp/round
    mv /tmp/round /tmp/rounds
done
