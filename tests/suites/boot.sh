#!/bin/bash
# Mounts pools as a server does: from an fstab, with a disk late and one absent,
# and as an ordinary user. Needs root, fuse3 and python3.
#
#   LATE  seconds by which the disk is late (default: 0)
#   WAIT  seconds that the mount waits (default: 6)
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../support/own-machine.bash"
install_by_hand

listen_to_syslog() {
    python3 -uc '
import socket
log = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
log.bind("/dev/log")
while True:
    print(log.recv(65536).decode())' > syslog &
    eventually test -S /dev/log
}

end_daemon() {
    local daemon
    # The script has a process namespace of its own, so this is one that it started.
    daemon=$(pgrep --newest --exact regenfs)
    kill "-$1" "$daemon"
    eventually test ! -e "/proc/$daemon"
}

pool=$scratch/pool
disks=("$scratch"/disk{0..5})
mkdir "$pool"
new_disks "${disks[@]}"
regenfs create --parity 2 --block-size 1M "${disks[@]}" > /dev/null
head -c 20M /dev/urandom > photo
listen_to_syslog

echo "With one disk late and one absent, mount -a waits and then mounts degraded"
options=defaults,noatime,nofail,allow_other,_netdev,x-systemd.mount-timeout=60
echo "regenfs:$scratch/disk* $pool regenfs $options,wait=${WAIT:-6} 0 0" > fstab
umount disk1 disk4
{ eventually grep "waiting up to" syslog && sleep "${LATE:-0}" && plug disk1; } &
began=$SECONDS
expect "it survives the loss of 1 more disk. Slot 4 is missing." mount --fstab fstab -a
echo "  mounted after $((SECONDS - began)) s"
expect "regenfs:$scratch/disk* fuse.regenfs" findmnt --raw --output SOURCE,FSTYPE "$pool"

echo "A second mount -a changes nothing"
mount --fstab fstab -a
mount --fstab fstab "$pool"
[[ $(findmnt --noheadings "$pool" | wc -l) == 1 ]] || fail "it is mounted twice"

echo "umount refuses a busy pool, and otherwise returns only when the disks are free"
cp photo "$pool/photo"
expect "is in use" umount "$pool" 3< "$pool/photo"
umount "$pool"
umount disk{0,1,2,3,5}
[[ ! $(ls -A disk4) ]] || fail "something was written where the absent disk belongs"

echo "The log went to syslog, and holds nothing but the pool's own news"
eventually grep '^<30>regenfs\[[0-9]*\]: unmounted' syslog
if grep -v ': \(waiting up to\|mounted pool\|The pool is degraded\|unmounted\)' syslog; then
    fail "the log holds more than that"
fi

echo "With a colon list and no fstab options, umount still waits"
for disk in "${disks[@]}"; do plug "$disk"; done
mount -t regenfs "$(IFS=:; echo "${disks[*]}")" "$pool" 2> /dev/null
eventually regenfs status "$pool"
cp photo "$pool/copy"
expect "is in use" umount "$pool" 3< "$pool/copy"
umount "$pool"
expect "not mounted" regenfs status "${disks[@]}"
umount "${disks[@]}"

echo "mount and umount each clear a dead mount"
for disk in "${disks[@]}"; do plug "$disk"; done
mount --fstab fstab "$pool"
end_daemon KILL
mount --fstab fstab "$pool"
cmp photo "$pool/photo"
end_daemon KILL
expect "had already stopped" umount "$pool"
[[ ! $(findmnt "$pool") ]] || fail "a dead mount is left"

echo "Options get through mount(8), and a remount keeps those that it does not name"
has_flags() {
    local flags
    flags=$(findmnt --noheadings --output VFS-OPTIONS "$pool")
    [[ $flags == "$1" ]] || fail "the pool is mounted $flags, not $1"
}
mount -t regenfs -o allow_suid,allow_dev,strictatime,dirsync,nosymfollow "$scratch/disk*" "$pool" 2> /dev/null
has_flags rw,noatime,nosymfollow
mount -o remount,ro,nosuid "$pool"
has_flags ro,nosuid,noatime,nosymfollow
mount -o remount,rw,allow_suid "$pool"
has_flags rw,noatime,nosymfollow
touch "$pool/photo"
expect "is in use" umount "$pool" 3< "$pool/photo"
umount "$pool"

echo "Read-only mounts, lazy unmounts and failures behave as mount(8) promises"
mount -t regenfs -o ro "$scratch/disk[0-5]" "$pool"
cmp photo "$pool/photo"
cmp photo "$pool/copy"
expect "Read-only file system" touch "$pool/new"
expect "cannot be remounted" mount -o remount,rw "$pool"
# shellcheck disable=SC2094
umount --lazy "$pool" 3< "$pool/photo"
code=0
mount -t regenfs -o wait=0 "$scratch/none*" "$pool" 2> /dev/null || code=$?
((code == 32)) || fail "a failed mount ended with $code"

echo "An ordinary user mounts through fusermount3, and only that user and root may manage the pool"
as() { setpriv --reuid "$1" --regid "$1" --clear-groups env PATH=/usr/local/bin:/usr/bin:/bin "${@:2}"; }
install -d -o 65534 -g 65534 home home/{a,b,c,pool}
as 65534 regenfs create --block-size 64k home/{a,b,c} > /dev/null 2>&1
: > /etc/fuse.conf
expect user_allow_other as 65534 regenfs mount -o allow_other home/{a,b,c} home/pool
for unmount in "as 65534 regenfs unmount" "regenfs unmount" "as 65534 umount"; do
    as 65534 regenfs mount home/{a,b,c} home/pool
    as 65534 cp photo home/pool/photo
    as 65534 regenfs status home/pool > /dev/null
    regenfs status home/pool > /dev/null
    expect "only root and the user who mounted" as 65533 regenfs sync home/pool
    $unmount home/pool
    eventually eval "as 65534 regenfs status home/{a,b,c} | grep 'not mounted'"
done
as 65534 regenfs mount home/{a,b,c} home/pool
for signal in KILL TERM; do
    end_daemon $signal
    as 65534 regenfs mount home/{a,b,c} home/pool
    as 65534 cmp photo home/pool/photo
    [[ $(findmnt --noheadings "$scratch/home/pool" | wc -l) == 1 ]] || fail "a dead mount is left"
done
echo ok
