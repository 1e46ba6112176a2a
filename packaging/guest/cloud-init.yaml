#cloud-config
# Installs the agent in any x86-64 Linux guest with systemd. Put the folder target/debian/guest on a web server of
# yours, and its address in place of FILES.
runcmd:
  - |
    set -e
    cd "$(mktemp -d)"
    for file in kindred-guest kindred-guest.service 60-kindred-guest.rules; do curl -fsSO "FILES/$file"; done
    echo "@SHA256@  kindred-guest" | sha256sum --check
    install -m 755 kindred-guest /usr/bin
    install -m 644 kindred-guest.service /etc/systemd/system
    install -m 644 60-kindred-guest.rules /etc/udev/rules.d
    udevadm control --reload || true
    systemctl enable --now --no-block kindred-guest
