#!/bin/bash
# A 4+2 pool on mounts of GlusterFS volumes, all on a loopback of its own. It counts what the bricks
# send for a rebuild. Needs root, glusterfs-server, iproute2 and jq.
[[ ${REGENFS_OWN_NETWORK-} ]] || REGENFS_OWN_NETWORK=1 exec unshare --net "$0" "$@"
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../support/own-machine.bash"
install_by_hand
need glusterd gluster glusterfs ip jq

host=127.0.1.1
ip link set lo up
ip address add $host/8 dev lo
mkdir -p /var/lib/glusterd
mount -t tmpfs none /var/lib/glusterd
glusterd --xlator-option management.transport.socket.bind-address=$host
mkdir pool
for volume in disk{0..6}; do
    DISK_SIZE=1100M new_disks "brick-$volume"
    mkdir "$volume"
    gluster --mode=script volume create "$volume" "$host:$scratch/brick-$volume/data" force
    gluster --mode=script volume start "$volume"
    glusterfs --volfile-server=$host --volfile-id="$volume" "$scratch/$volume"
    eventually mountpoint "$volume"
done > /dev/null

# What the bricks of the helpers have sent. This script has a process namespace of its own.
served() {
    local brick sum=0
    for brick in $(pgrep --full 'glusterfsd.*brick-disk[1-5]'); do
        sum=$((sum + $(awk '/^wchar/ { print $2 }' "/proc/$brick/io")))
    done
    echo $sum
}

expect "lie on one host" regenfs create --parity 2 disk{0..5}
regenfs mount disk{0..5} pool
head -c 256M /dev/urandom > film
cp film pool/film
cp -a "$checkout/src" pool/src
regenfs unmount pool
umount disk0
regenfs mount disk{0..5} pool 2> /dev/null
diff -r "$checkout/src" pool/src

regenfs sync pool
before=$(served)
regenfs replace pool 0 disk6 > /dev/null
sent=$(($(served) - before))
rebuilt=$(regenfs status --json pool | jq .last_rebuild.rebuilt_bytes)
# Half of each of five helpers.
ratio=$(jq -n "$sent / $rebuilt / 2.5")
echo "The helpers sent $sent bytes to rebuild $rebuilt: $ratio of the bound"
jq -en "$rebuilt > 64e6 and $ratio > 0.98 and $ratio < 1.2" > /dev/null || fail "that is not near the bound"

expect " 0 repaired, 0 not repaired" regenfs scrub pool
regenfs unmount pool
umount disk1 disk2
regenfs mount disk{1..6} pool 2> /dev/null
cmp film pool/film
regenfs unmount pool
echo ok
