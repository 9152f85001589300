#!/bin/bash
# Runs fsx (`cargo install fsx`) with mmap, hole punching and clones, while snapshots come and go.
#
#   fsx.sh [healthy | degraded][-encrypted | -cached]...     five of them by default
#   OPERATIONS  how many for each state (default: 10000)
#   FILE_SIZE   the most that the file grows to, 16 times the largest operation (default: 262144)
#   SEED        to repeat a run (default: 1)
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../support/scratch-pool.bash"
need fsx
(($#)) || set -- {healthy,degraded}{,-encrypted} healthy-cached

cat > "$scratch/fsx.toml" << END
flen = ${FILE_SIZE:-262144}

[opsize]
# An empty fallocate fails on any filesystem, and fsx would stop at that.
min = 1
max = $((${FILE_SIZE:-262144} / 16))

[weights]
read = 10
write = 10
mapread = 10
mapwrite = 10
truncate = 1
punch_hole = 2
posix_fallocate = 1
copy_file_range = 4
sendfile = 2
posix_fadvise = 2
invalidate = 1
close_open = 1
fsync = 0.2
fdatasync = 0.2
END

# Prints what the file holds in a snapshot, as the daemon has it.
checksum() {
    dd if="$pool/.regenfs/snapshots/$1/file" iflag=direct bs=1M status=none | cksum
}

# Keeps three snapshots, and checks that each is the same when it goes as when it came.
beside_fsx() {
    local count=0 sums=()
    while [[ ! -e $scratch/done ]]; do
        # Without this the page cache would answer most reads.
        dd if="$pool/file" iflag=nocache count=0 status=none
        "$REGENFS" snapshot create "$pool" $((++count)) > /dev/null
        sums[count]=$(checksum $count)
        if ((count > 3)); then
            [[ $(checksum $((count - 3))) == "${sums[count - 3]}" ]] || fail "a snapshot has changed"
            "$REGENFS" snapshot delete "$pool" $((count - 3))
        fi
        sleep 0.2
    done
    rm "$scratch/done"
}

for state; do
    start_pool "$state"
    touch "$pool/file"
    beside_fsx &
    began=$SECONDS
    # fsx 0.3.2 leaks a mapping for each mapped read, and Linux allows about 65,000.
    # So a long run is several, one after another on the same mount.
    for ((left = ${OPERATIONS:-10000}, seed = ${SEED:-1}; left > 0; left -= 10000, seed++)); do
        fsx -f "$scratch/fsx.toml" -N $((left < 10000 ? left : 10000)) -S "$seed" -P "$scratch" "$pool/file" > "$scratch/out" 2>&1 || {
            head -n 20 "$scratch/out" >&2
            tail -n 40 "$scratch/out" >&2
            fail "fsx failed on the $state pool with SEED=$seed"
        }
    done
    touch "$scratch/done"
    wait $!
    cp "$pool/file" "$scratch/last"
    unmount_pool
    mount_pool
    cmp "$pool/file" "$scratch/last" || fail "the file differs after a remount"
    finish_pool "$state"
    echo "$state: ${OPERATIONS:-10000} operations in $((SECONDS - began)) s"
done
