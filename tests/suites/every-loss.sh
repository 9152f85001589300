#!/bin/bash
# Copies a real tree and a large file into a 3+3 pool with `cp -a`. Both must compare
# equal after a remount, and with each of the twenty sets of three disks gone.
#
#   TREE  the tree (default: /usr/include)
#   MIB   the size of the file (default: 3072)

# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../support/scratch-pool.bash"
tree=${TREE:-/usr/include}

compare() {
    mount_pool
    diff -r --no-dereference "$tree" "$pool/tree"
    cmp "$scratch/large" "$pool/large"
    unmount_pool
}

head -c "${MIB:-3072}M" /dev/urandom > "$scratch/large"
create_pool --parity 3
mount_pool
cp -a "$tree" "$pool/tree"
cp -a "$scratch/large" "$pool/large"
unmount_pool
compare

for left in {0..5}{0..5}{0..5}; do
    ((${left:0:1} < ${left:1:1} && ${left:1:1} < ${left:2:1})) || continue
    disks=("$scratch/disk${left:0:1}" "$scratch/disk${left:1:1}" "$scratch/disk${left:2:1}")
    compare
    echo "$(find "$tree" | wc -l) files and the large one are equal on disks $left alone"
done
