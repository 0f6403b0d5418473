#!/bin/sh
# Boots systemd on a throw-away overlay of this machine's files, with a network of its own that has
# no links. Usage: boot.sh NAME EMPTY-FOLDER NEW-CGROUP
set -eu
name=$1 work=$2 cgroup=$3

if [ $$ != 1 ]; then
    mkdir "$cgroup"
    echo $$ >"$cgroup/cgroup.procs"
    exec unshare --net --mount --uts --ipc --cgroup --pid --fork --kill-child sh "$0" "$@"
fi

mount -t tmpfs tmpfs "$work"
mkdir "$work/upper" "$work/work" "$work/root"
mount -t overlay overlay -o "lowerdir=/,upperdir=$work/upper,workdir=$work/work" "$work/root"
cd "$work/root"

# Of the kernel's settings, only those of this network can be changed.
mount -t proc proc proc
mount --bind proc/sys/net proc/sys/net
mount --rbind proc/sys proc/sys
mount -o remount,bind,ro proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
for folder in dev run tmp; do mount -t tmpfs tmpfs $folder; done
chmod 755 dev run
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom dev
mkdir dev/pts
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx

# Nothing starts but the journal.
rm -rf etc/systemd/system/* lib/systemd/system/*.target.wants lib/systemd/system-generators
rm -rf etc/fstab etc/hostname usr/sbin/policy-rc.d etc/dpkg/dpkg.cfg.d/*
rm -rf etc/fatih var/lib/fatih var/log/fatih var/log/journal
rm -f lib/systemd/system/systemd-journald-audit.socket
mkdir lib/systemd/system/sysinit.target.wants
ln -s ../systemd-journald.service lib/systemd/system/sysinit.target.wants
printf '#!/bin/sh\nexec "$@"\n' >usr/local/bin/sudo
chmod +x usr/local/bin/sudo

hostname "$name"
pivot_root . mnt
umount --lazy /mnt
exec setpriv --bounding-set -sys_module,-sys_time,-sys_boot,-sys_rawio,-audit_control,-audit_read \
    env -i container=fatih-test /lib/systemd/systemd --unit=multi-user.target
