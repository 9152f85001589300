#!/usr/bin/env bash
# Makes wedged.tar.gz: three full disks whose journal holds more than a checkpoint has room for.
# It takes a regenfs that does not bound its checkpoints, such as commit b1b81af. Run as root.
#   make-wedged.sh REGENFS
set -euo pipefail
# shellcheck source=tests/support/common.bash
source "$(dirname "$0")/../support/common.bash"
regenfs=$(realpath "$1") out=$(realpath "$(dirname "$0")")/wedged.tar.gz work=$(mktemp -d)
cd "$work"
clean_up() {
    for mount in pool disk{0..2}; do umount -l "$work/$mount" 2>/dev/null || true; done
    rm -rf "$work"
}
trap clean_up EXIT

mkdir pool
DISK_SIZE=8M MKFS=-O^has_journal new_disks disk{0..2}
"$regenfs" create --parity 1 --block-size 128K disk{0..2}
"$regenfs" mount disk{0..2} pool
seq 20000 >pool/numbers
(cd pool && seq 8000 | xargs touch -d @0)
dd if=/dev/zero of=pool/zeros bs=64K conv=fsync || true
"$regenfs" unmount pool
"$regenfs" mount disk{0..2} pool
(cd pool && seq 1 31 8000 | xargs rm && sync .)
(cd pool && seq 2 31 8000 | xargs rm && sync .) || true
"$regenfs" unmount pool || true

"$regenfs" mount disk{0..2} pool
if rm pool/zeros; then
    echo "The pool is not wedged." >&2
    exit 1
fi
"$regenfs" unmount pool || true
umount disk{0..2}
tar --sparse -cf - disk{0..2}.img | gzip -9n >"$out"
