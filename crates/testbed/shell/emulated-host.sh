#!/bin/sh
# Prepares the system that both emulated Debian 13 hosts boot. It runs in that system's root, before the boot.
set -e
for number in 1 2; do
    printf '[Match]\nMACAddress=52:54:00:77:00:0%s\n[Network]\nAddress=10.77.0.2%s/24\n' $number $number >/etc/systemd/network/$number.network
    echo "10.77.0.2$number e$number" >>/etc/hosts
done
rm -f /etc/hostname
: >/etc/machine-id
echo '/dev/vda / ext4 rw 0 0' >/etc/fstab

# The test's way in. It is open to the sandbox's network alone.
printf '#!/bin/sh\ncd /root; sh -e 2>&1; echo "@exit $?"\n' >/usr/local/bin/testbed-shell
chmod +x /usr/local/bin/testbed-shell
printf '[Service]\nKillMode=process\nExecStart=socat -t900 TCP-LISTEN:7000,reuseaddr,fork EXEC:/usr/local/bin/testbed-shell\n[Install]\nWantedBy=multi-user.target\n' \
    >/etc/systemd/system/testbed-shell.service
systemctl enable systemd-networkd testbed-shell libvirtd-tls.socket
systemctl mask systemd-networkd-wait-online apt-daily.timer apt-daily-upgrade.timer libvirt-guests serial-getty@ttyS0 getty.target ldconfig

dpkg --install kindred_*.deb kindred-node_*.deb
rm -r ./*.deb guest

# Only QEMU's user may write the export and read its images, and root is nobody there.
install -d -o libvirt-qemu -g libvirt-qemu -m 755 /srv/vms
mkdir /vms
echo '/srv/vms 10.77.0.0/24(rw,sync,root_squash,no_subtree_check)' >/etc/exports
printf '[nfsd]\ngrace-time=10\nlease-time=90\n' >/etc/nfs.conf.d/grace.conf

# One certificate serves libvirt and QEMU on both hosts.
cd /tmp
new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -not_before 20200101000000Z "$@"; }
new -subj /CN=ca -keyout ca.key -out ca.pem -addext keyUsage=critical,keyCertSign
new -subj /CN=hosts -CA ca.pem -CAkey ca.key -keyout key.pem -out cert.pem -addext basicConstraints=critical,CA:FALSE \
    -addext subjectAltName=DNS:e1,DNS:e2 -addext keyUsage=digitalSignature,keyEncipherment -addext extendedKeyUsage=serverAuth,clientAuth
install -D -m 644 ca.pem /etc/pki/CA/cacert.pem
install -D -m 644 ca.pem /etc/pki/qemu/ca-cert.pem
for side in server client; do
    install -D -m 644 cert.pem /etc/pki/libvirt/${side}cert.pem
    install -D -m 600 key.pem /etc/pki/libvirt/private/${side}key.pem
    install -D -m 644 cert.pem /etc/pki/qemu/$side-cert.pem
    install -D -m 640 -g libvirt-qemu key.pem /etc/pki/qemu/$side-key.pem
done
