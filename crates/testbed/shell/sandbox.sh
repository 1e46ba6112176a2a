#!/bin/bash
# Holds the namespaces of one cluster. When their first process ends, the kernel ends every other one in them.
# That happens when the file `alive` is removed, or when standard input closes and there is no file `keep`.
folder=$1

if [[ ${2:-} != inside ]]; then
    unshare --pid --fork --kill-child --mount-proc --net bash "$0" "$folder" inside
    exec rm -rf --one-file-system "$folder"
fi

echo ready
while [[ -e $folder/alive ]]; do
    # A status of 1 is the end of the input; a time-out gives a higher one.
    read -r -t 0.2
    if (($? == 1)); then
        [[ -e $folder/keep ]] || break
        sleep 0.2
    fi
done
