#!/bin/bash
# xen-remote.sh ADDRESS PROGRAM [ARGUMENT…] runs the program in a Xen host's Domain-0, until it or this script ends.
address=$1
shift
exec 3<>"/dev/tcp/$address/7000" || exit 255
printf 'watched' >&3
printf ' %q' "$@" >&3
echo >&3
while IFS= read -r line <&3; do
    if [[ $line == *'@ended '* ]]; then
        printf '%s' "${line%@ended *}"
        exit "${line##* }"
    fi
    printf '%s\n' "$line"
done
exit 255
