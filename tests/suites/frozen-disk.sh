#!/bin/bash
# Freezes real disks under a mounted pool, with the real deadline of 30 s.
# Needs root, and takes three minutes.
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../support/own-machine.bash"
install_by_hand

thaw() {
    for disk in disk{0..5}; do fsfreeze --unfreeze "$disk" 2> /dev/null || true; done
}

status_says() { expect "$1" timeout 60 regenfs status pool; }

# The limits only keep a failure from hanging.
save() { timeout 120 dd if=photo of="pool/$1" bs=1M conv=fsync status=none; }
check() { timeout 120 dd if="pool/$1" iflag=direct bs=1M status=none | cmp - photo; }

mkdir pool
new_disks disk{0..5}
trap thaw EXIT
head -c 8M /dev/urandom > photo
regenfs create --block-size 512K disk{0..5} > /dev/null
regenfs mount disk{0..5} pool
save first

echo "All disks pause for 15 s, as if to spin up."
for disk in disk{0..5}; do fsfreeze --freeze "$disk"; done
save second &
sleep 15
thaw
wait $!
status_says "is healthy"
if regenfs status --json pool | grep '"write_errors": [1-9]'; then fail "a disk was set aside"; fi

echo "One disk never answers."
fsfreeze --freeze disk0
save third &
check first
status_says "The pool is"
wait $!
status_says "Slot 0 is hung"
save fourth
check third

echo "The pool is unmounted and mounted again while the disk hangs."
timeout 120 regenfs unmount pool
timeout 120 regenfs mount disk{0..5} pool
check fourth
save fifth

echo "A file that is open when the daemon is stopped fails, although a thread is stuck in the disk."
regenfs unmount pool
thaw
regenfs mount --foreground disk{0..5} pool &
daemon=$!
eventually regenfs status pool
exec 3< pool/first
fsfreeze --freeze disk0
save sixth
kill "$daemon"
is_cut_off() { [[ $(timeout 2 dd bs=4K count=1 of=/dev/null <&3 2>&1) =~ "not connected"|abort ]]; }
eventually is_cut_off
exec 3<&-
regenfs mount disk{0..5} pool

echo "The disk answers again."
thaw
eventually regenfs status pool
regenfs scrub pool
regenfs unmount pool
regenfs mount disk{0,4,5} pool
for name in first second third fourth fifth; do check "$name"; done
echo ok
