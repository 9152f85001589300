#!/bin/bash
# An idle pool leaves its devices alone while it is polled, healthy or degraded.
# Needs root, and a quiet machine: anyone's `sync` counts too.
#   idle.sh [SECONDS]    for each of the two (default: 60)
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../support/own-machine.bash"
install_by_hand

# Reads, writes, discards and flushes that each device has completed.
requests() {
    local disk
    for disk; do
        awk '{ printf "%d/%d/%d/%d ", $1, $5, $12, $16 }' "/sys/dev/block/$(mountpoint --fs-devno "$disk")/stat"
    done
}

# The cleaner may run a few seconds after the last write, and ext4 writes late too.
has_come_to_rest() {
    local before
    regenfs status pool || true
    sync --file-system "$@"
    before=$(requests "$@")
    sleep 7
    [[ $before == "$(requests "$@")" ]]
}

stays_idle() {
    local before after disk polls=0 limit
    eventually has_come_to_rest "$@"
    # As a machine does that is short of memory.
    for disk; do
        dd if="$(echo "$disk"/regenfs-*/label)" iflag=nocache count=0 status=none
    done
    before=$(requests "$@")
    for ((limit = SECONDS + period; SECONDS < limit; polls++)); do
        df pool > /dev/null
        for form in "" --json --prometheus; do
            regenfs status $form pool > /dev/null || (($? == 1))
        done
        sleep 0.5
    done
    after=$(requests "$@")
    echo "$# disks, $polls polls in $period s; requests before: $before after: $after"
    [[ $before == "$after" ]] || fail "the idle pool used its disks"
}

period=${1:-60}
mkdir pool
new_disks disk{0..3}
regenfs create --block-size 1M disk{0..3} > /dev/null
regenfs mount -o alert=/bin/true disk{0..3} pool
head -c 20M /dev/urandom > pool/file
regenfs sync pool
stays_idle disk{0..3}
eventually umount disk1 # The daemon's look at a disk keeps it busy for a moment.
head -c 20M /dev/urandom > pool/more
stays_idle disk{0,2,3}
echo ok
