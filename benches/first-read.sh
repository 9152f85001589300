#!/bin/bash
# Times a mount without a data disk, together with the first read that needs that
# disk, for every layout that `create` picks by itself up to DISKS (default: 24).
# Prints a line for each, and then the slowest. Use a release build.

# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../tests/support/scratch-pool.bash"

# Long enough for the stripe to use the pool's own code.
head -c 4M /dev/urandom > "$scratch/file"
for ((n = 3; n <= ${DISKS:-24}; n++)); do
    for ((r = 1; r < n; r++)); do
        mapfile -t disks < <(seq -f "$scratch/disk%g" 0 $((n - 1)))
        create_pool --parity $r --block-size 8M
        mount_pool
        cp "$scratch/file" "$pool"
        unmount_pool
        rm -r "${disks[0]:?}"/*

        began=${EPOCHREALTIME/[.,]/}
        mount_pool
        cmp -n 4096 "$scratch/file" "$pool/file"
        took=$(((${EPOCHREALTIME/[.,]/} - began) / 1000))
        unmount_pool
        echo "$took ms: $(sed -n 's/^ *layout *\([^,]*\).*/\1/p' "$scratch/created")" | tee -a "$scratch/times"
    done
done
echo "Slowest of $(wc -l < "$scratch/times"): $(sort -n "$scratch/times" | tail -n 1)"
