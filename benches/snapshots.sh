#!/bin/bash
# Do a snapshot, `diff`, `send` and `cp` cost what changed, and not what the pool holds?
#
#   snapshots.sh [FILES [GIB]]    default: 1000000 files, and a file of 10 GiB to copy
#
# The files are empty, and are made as in scale.sh, with BUILDER. Each command is timed on a fresh mount.
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../tests/support/scratch-pool.bash"
files=${1:-1000000} gib=${2:-10}
disks=("$scratch"/disk{0..2})

# Prints how long the command after the label $1 takes. Its output goes to $scratch/out.
timed() {
    local began
    unmount_pool
    mount_pool
    "${before[@]}"
    began=$(now_ms)
    "${@:2}" > "$scratch/out"
    row "$1, ms" $(($(now_ms) - began))
}
stored_kib() {
    "$REGENFS" sync "$pool"
    du -skc "${disks[@]}" | awk 'END { print $1 }'
}
overwrite() { dd if=/dev/urandom of="$pool/$1" bs=1M count=1 seek=3 conv=notrunc status=none; }

build_pool "$files" 0
mount_pool
row files "$files"
head -c 8M /dev/urandom > "$pool/7/photo"
before=(touch "$pool/7/photo")
timed "a commit" sync "$pool/7/photo"
timed "snapshot create" "$REGENFS" snapshot create "$pool" old
overwrite 7/photo
mv "$pool/8" "$pool/9/moved"
"$REGENFS" snapshot create "$pool" new > /dev/null
before=(true)
timed "diff after one overwrite and one rename" "$REGENFS" snapshot diff "$pool" old new
[[ $(wc -l < "$scratch/out") == 2 ]] || fail "the diff is wrong: $(cat "$scratch/out")"
timed "send --since" "$REGENFS" send --since old "$pool" new
row "its stream, KiB" $(($(stat -c %s "$scratch/out") >> 10))
timed "rollback" "$REGENFS" snapshot rollback --force "$pool" old
timed "snapshot delete" "$REGENFS" snapshot delete "$pool" old
unmount_pool

create_pool
mount_pool
head -c 1M /dev/urandom > "$scratch/chunk"
for ((mib = 0; mib < gib << 10; mib++)); do printf '%s\0' "$scratch/chunk"; done | xargs -0 cat > "$pool/large"
kib=$(stored_kib)
timed "cp of $gib GiB" cp "$pool/large" "$pool/copy"
row "stored for it on all disks, KiB" $(($(stored_kib) - kib))
overwrite copy
cmp -s -i 3M:0 -n 1M "$pool/large" "$scratch/chunk" || fail "the original has changed with its copy"
! cmp -s -n 4M "$pool/large" "$pool/copy" || fail "the copy has not changed"
cmp -i 4M "$pool/large" "$pool/copy"
unmount_pool
