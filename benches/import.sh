#!/bin/bash
# Moves four disks that are 89% full into a 4+1 pool on them, with `regenfs import --move` and with
# rsync, turn about. Needs root and rsync.
#
#   DISK_MIB  the size of each disk (default: 1024)
#   RUNS      of each (default: 3)
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../tests/support/own-machine.bash"
install_by_hand
need rsync

# Photos of 3 MB, and for each three small files.
fill() {
    local dir count=0
    while (($(df --output=pcent "$1" | tr -dc 0-9) < 89)); do
        printf -v dir '%s/album%05d-%s' "$1" $((count / 16)) "$1"
        mkdir -p "$dir"
        cp photo "$dir/$count.jpg"
        tee "$dir/$count".{xmp,json} < small > "$dir/$count.thumb"
        count=$((count + 1))
    done
}

set_up() {
    local disk
    for disk in disk{0..4}; do
        mkdir -p "$disk"
        [[ -e $disk.img ]] || dd if=/dev/zero of="$disk.img" bs=1M count="${DISK_MIB:-1024}" oflag=direct status=none
        device=$(losetup --find --show --direct-io=on "$disk.img")
        mkfs.ext4 -qF -m0 -E nodiscard,lazy_itable_init=0,lazy_journal_init=0 "$device"
        mount -o noatime "$device" "$disk"
        losetup --detach "$device"
        mountpoint -q "$disk" || fail "$disk is not mounted"
        [[ $disk == disk4 ]] || fill "$disk"
    done
    bytes=$(du -sbc disk{0..3} | tail -n 1 | cut -f 1)
    sync
    find disk{0..3} -type f -exec dd if={} iflag=nocache count=0 status=none \;
    regenfs create --yes --parity 1 disk{0..4} > /dev/null 2>&1
    regenfs mount disk{0..4} pool
}

# rsync goes by name, and so takes one album of each disk in turn. It syncs once, at the end.
by_rsync() {
    rsync -aHAX --remove-source-files disk{0..3}/album* pool/
    regenfs sync pool
}

by_import() {
    regenfs import --move --yes pool disk{0..3} > /dev/null 2>&1
}

mkdir pool
head -c 3000000 /dev/urandom > photo
head -c 9000 /dev/urandom > small
for ((run = 0; run < ${RUNS:-3}; run++)); do
    for way in rsync import; do
        set_up
        began=$EPOCHREALTIME
        "by_$way"
        awk "BEGIN { printf \"%-6s %5.0f MB/s\n\", \"$way\", $bytes / ($EPOCHREALTIME - $began) / 1e6 }"
        [[ ! $(find disk{0..3}/album* -type f 2> /dev/null) ]] || fail "$way has left files"
        regenfs unmount pool
        umount disk{0..4}
    done
done
