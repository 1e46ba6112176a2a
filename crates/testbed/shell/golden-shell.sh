#!/bin/sh
# Runs each line that comes over a Debian guest's second serial port as a command, as guest-init.sh does in a tiny guest.
exec 3<>/dev/ttyS1
stty raw -echo <&3
echo "guest ready" >/dev/console
while read -r line <&3; do
    sh -c "$line" </dev/null >&3 2>&1 3>&-
    echo "@exit $?" >&3
done
