#!/bin/bash
# Finds pools by their names, as their disks move, die and are replaced. It looks at every mounted
# filesystem, so it runs with mounts of its own and beside no other test. Needs root, jq and blkid.
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../support/own-machine.bash"
install_by_hand

field() { { regenfs status --json "$1" || true; } | jq -r "$2"; }
is() { [[ $(field "$1" "$2") == "$3" ]]; }

# Before Linux 6.9 only udev does, and none runs here.
knows_uuids() { [[ $(printf '%s\n' 6.9 "$(uname -r)" | sort -V | head -n 1) == 6.9 ]]; }

DISK_SIZE=64M new_disks disk{0..4} small{0,1}
mkdir pool other small{0,1}/below
regenfs create --name tank --parity 1 disk{0..3} | grep -x '  regenfs mount tank MOUNTPOINT'
regenfs create small{0,1}/below > /dev/null
second=$(field small0/below .name)

echo "list finds pools that are not mounted, and status with no argument those that are"
[[ $(regenfs list --json | jq -c 'map([.name, .state, .mountpoint, .disks])') == "[[\"$second\",\"healthy\",null,2],[\"tank\",\"healthy\",null,4]]" ]] || fail "$(regenfs list)"
expect "no pool is mounted" regenfs status
expect "only " regenfs mount tanker pool
regenfs mount tank pool
regenfs mount "$second" other
head -c 9M /dev/urandom | tee photo > pool/photo
[[ $(regenfs status --json | jq -c 'map(.name)') == "[\"tank\",\"$second\"]" ]] || fail "$(regenfs status)"
expect "$scratch/pool" regenfs list
regenfs scrub tank > /dev/null
regenfs umount tank

echo "A dead disk's drive is named, although it died while the pool was not mounted"
device=$(findmnt --noheadings --output SOURCE disk2)
uuid=$(blkid --probe --output value --match-tag UUID "$device")
umount disk2
regenfs mount tank pool 2> /dev/null
expect "Slot 2 was last seen on $device, model image $scratch/disk2.img" regenfs status tank
if knows_uuids; then
    is tank '.disks[2].drive.uuid' "$uuid" || fail "its UUID is not known"
else
    is tank '.disks[2].drive.uuid' null || fail "it has a UUID from nowhere"
fi

echo "It joins when it comes late, and its replacement needs no edit in fstab"
plug disk2
eventually is tank .state healthy
regenfs replace tank 2 disk4 > /dev/null
regenfs umount tank
echo "tank $scratch/pool regenfs nofail,wait=20 0 0" > fstab
umount disk0 disk1
mkdir moved bound
mount -o loop disk0.img moved
mount --bind disk3 bound
{ sleep 1 && plug disk1; } &
mount --fstab fstab -a
mount --fstab fstab -a
mount --fstab fstab "$scratch/pool"
[[ $(findmnt --noheadings --output SOURCE pool) == tank ]] || fail "it is not mounted once, as tank"
eventually is tank .state healthy
is tank '[.warnings[], .disks[].path] | join(" ")' "$scratch/moved $scratch/disk1 $scratch/disk4 $scratch/disk3" || fail "$(regenfs status tank)"
cmp photo pool/photo
umount pool
umount moved
mount -o loop disk0.img disk0
expect "has not seen its disks in $scratch/disk0" regenfs mount tank pool
regenfs umount pool
umount disk0
mount -o loop disk0.img moved
regenfs mount tank pool
regenfs umount pool

echo "Neither a copy of its disks nor a stranger's pool passes for it, and it is not mounted over a disk"
expect "$scratch/disk1" regenfs mount tank disk1
DISK_SIZE=64M new_disks backup
cp -a moved disk{1,3,4} backup
umount moved bound disk{1,3,4}
if knows_uuids; then
    expect "only copies of the disks of tank" regenfs mount tank pool
else
    expect "$scratch/backup/moved" regenfs status tank
fi
chmod 1777 backup && chown -R 65534 backup/*
expect "no pool called tank" regenfs mount tank pool
umount backup
mount -o loop disk0.img moved
for disk in disk{1,3,4}; do plug "$disk"; done

echo "Two pools of one name are told apart by their ids"
regenfs set other name=tank
[[ $(regenfs list) == *"regenfs mount $(field moved .pool) MOUNTPOINT"* ]] || fail "$(regenfs list)"

expect "2 pools are called tank" regenfs mount tank pool
regenfs mount "$(field moved .pool | cut -c -8)" pool
expect "2 mounted pools are called tank" regenfs scrub tank
expect "is called tank too" regenfs create --dry-run --name tank small0 small1
regenfs umount other
regenfs umount pool

echo "fstab takes commas and braces"
mount -t regenfs "$scratch/moved,$scratch/disk{1,3,4}" pool
is tank .state healthy || fail "$(regenfs status tank)"
umount pool

echo "A replaced disk that comes back is not taken for a moved one"
DISK_SIZE=64M new_disks worn{0..3}
regenfs create --name attic --parity 1 worn{0..2} > /dev/null
umount worn2
regenfs mount attic pool 2> /dev/null
regenfs replace attic 2 worn3 > /dev/null
regenfs umount pool
plug worn2
warnings=$(regenfs mount attic pool 2>&1)
[[ $warnings == *"no longer part of the pool"* && $warnings != *"has not seen"* ]] || fail "$warnings"
regenfs umount pool

echo "An encrypted pool is listed without its key, and fstab gets that from a file or from systemd"
DISK_SIZE=64M new_disks locked{0,1}
echo "a passphrase" > key
regenfs create --name vault --encrypt --key-file key locked{0,1} | grep -x '  regenfs mount vault MOUNTPOINT -o keyfile=key'
[[ $(regenfs list) == *"vault "*" locked "* ]] || fail "$(regenfs list)"
expect "no key was given" mount -t regenfs vault pool
mount -t regenfs -o "keyfile=$scratch/key" vault pool
is vault .encrypted true || fail "$(regenfs status vault)"
umount pool
# This stands in for an agent, which finds the question where systemd-ask-password leaves it.
mkdir -p /run/systemd/{system,ask-password}
mount -t regenfs vault pool &
eventually grep -q "Passphrase of the pool vault" /run/systemd/ask-password --recursive
/lib/systemd/systemd-reply-password 1 "$(sed -n 's/^Socket=//p' /run/systemd/ask-password/ask.*)" < key
wait $!
is vault .state healthy || fail "$(regenfs status vault)"
umount pool
echo ok
