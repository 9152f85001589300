#!/bin/bash
# Do a mount, `status` and a checkpoint stay cheap in a very large pool?
#
#   scale.sh [FILES [STRIPES]]    default: 10000000 files and 10000 stripes
#
# The pool is 2+1, and is built through the library by a unit test. Its block files are empty,
# so its files cannot be read. Each million files takes about 600 MB of TMPDIR, and each million
# stripes 500 MB. BUILDER names a compiled unit test program; by default, cargo makes one.
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../tests/support/scratch-pool.bash"
files=${1:-10000000} stripes=${2:-10000}
disks=("$scratch"/disk{0..2})

# Of process $1, and of the children that it has waited for.
io() { awk -v fields="^($2):" '$1 ~ fields { sum += $2 } END { printf "%.0f", sum }' "/proc/$1/io"; }
disk_io() { io "$daemon" 'read_bytes|write_bytes'; }
# Polls `status` and `df` for $1 seconds.
poll() {
    local end=$((SECONDS + $1))
    while ((SECONDS < end)); do
        "$REGENFS" status "$pool" > /dev/null
        df "$pool" > /dev/null
        sleep 0.5
    done
}

began=$(now_ms)
build_pool "$files" "$stripes"
row files "$files"
row stripes "$stripes"
row "building, s" $((($(now_ms) - began) / 1000))
row "metadata on each disk, MiB" $(($(stat -c %s "${disks[0]}"/*/pages) >> 20))

mount_pool
mkdir "$pool"/new{1..20}
sync "$pool"
kill -KILL "$daemon"
wait "$daemon" 2> /dev/null || true
umount -l "$pool" 2> /dev/null || fusermount3 -uz "$pool"
sync -f "$scratch"
began=$(now_ms)
mount_pool
[[ -d $pool/new20 ]] || fail "the last commit is lost"
row "mount after a kill, ms" $(($(now_ms) - began))

slowest=0
for _ in {1..10}; do
    began=$(now_ms)
    "$REGENFS" status "$pool" > /dev/null || (($? == 1))
    took=$(($(now_ms) - began))
    ((took < slowest)) || slowest=$took
done
row "slowest of ten status, beside the sweep, ms" "$slowest"

# The sweep after the kill has ended once the daemon uses next to no processor time.
cpu_ticks() { awk '{ print $14 + $15 }' "/proc/$daemon/stat"; }
until before=$(cpu_ticks) && sleep 5 && (($(cpu_ticks) - before < 5)); do :; done
expect_state healthy
before=$(disk_io)
poll 10
row "disk I/O in ten idle seconds, bytes" $(($(disk_io) - before))
row "peak memory, MiB" "$(awk '/^VmHWM/ { print int($2 / 1024) }' "/proc/$daemon/status")"
unmount_pool

# A mount and an unmount each make a checkpoint.
before=$(io $$ wchar)
mount_pool
chmod 700 "$pool/new1"
unmount_pool
row "written to a disk by a mount, one change and unmount, KiB" $((($(io $$ wchar) - before) / ${#disks[@]} >> 10))
