#!/usr/bin/env bash
# Freezes real disks under a mounted pool, with the real 30 s deadline. Needs root.
#
#   tests/suites/frozen-disk.sh [REGENFS]
set -euo pipefail

regenfs=$(realpath "${1:-target/debug/regenfs}")
work=$(mktemp -d)
disks=("$work"/disk{0..5})
pool=$work/pool
daemons=()

thaw() {
    for disk in "${disks[@]}"; do
        if mountpoint -q "$disk"; then fsfreeze -u "$disk" 2>/dev/null || true; fi
    done
}

clean_up() {
    thaw
    "$regenfs" unmount "$pool" 2>/dev/null || umount -l "$pool" 2>/dev/null || true
    for daemon in "${daemons[@]}"; do wait "$daemon" || true; done
    for disk in "${disks[@]}"; do umount -l "$disk" 2>/dev/null || true; done
    rm -rf --one-file-system "$work"
}
trap clean_up EXIT

fail() {
    echo "FAILED: $*" >&2
    cat "$work/log" >&2
    exit 1
}

# The limits only keep a failure from hanging.
eventually() {
    for _ in {1..600}; do
        if "$@" >/dev/null 2>&1; then return; fi
        sleep 0.2
    done
    fail "never succeeded: $*"
}

mount_pool() {
    "$regenfs" mount --foreground "$@" "$pool" 2>>"$work/log" &
    daemons+=($!)
    eventually mountpoint -q "$pool"
}

status_says() {
    local printed
    printed=$(timeout 60 "$regenfs" status "$pool" || true)
    [[ $printed == *"$1"* ]] || fail "status does not say '$1': $printed"
}

save() { timeout 120 dd if="$work/photo" of="$pool/$1" bs=1M conv=fsync status=none; }
check() { dd if="$pool/$1" iflag=direct bs=1M status=none | cmp - "$work/photo"; }

mkdir "$pool" "${disks[@]}"
for disk in "${disks[@]}"; do
    truncate -s 128M "$disk.img"
    mkfs.ext4 -q "$disk.img"
    mount -o loop "$disk.img" "$disk"
done
head -c 8M /dev/urandom >"$work/photo"
"$regenfs" create --block-size 512K "${disks[@]}" >/dev/null
mount_pool "${disks[@]}"
save first

echo "All disks pause for 15 s, as if to spin up."
for disk in "${disks[@]}"; do fsfreeze -f "$disk"; done
save second &
writer=$!
sleep 15
thaw
wait "$writer"
status_says "is healthy"
if grep "takes no writes" "$work/log"; then fail "a disk was set aside"; fi

echo "One disk never answers."
fsfreeze -f "${disks[0]}"
save third &
writer=$!
check first
status_says "The pool is"
wait "$writer"
status_says "Slot 0 is hung"
save fourth
check third

echo "The pool is unmounted and mounted again while the disk hangs."
timeout 120 "$regenfs" unmount "$pool"
mount_pool "${disks[@]}"
check fourth
save fifth

echo "The disk answers again."
thaw
eventually "$regenfs" status "$pool"
"$regenfs" scrub "$pool"
"$regenfs" unmount "$pool"
mount_pool "${disks[0]}" "${disks[4]}" "${disks[5]}"
for name in first second third fourth fifth; do check "$name"; done
echo "Passed."
