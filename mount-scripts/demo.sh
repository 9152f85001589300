#!/usr/bin/env bash
# Shows a pool losing a disk and rebuilding it, on six scratch disks.
# usage: demo.sh [PATH]   PATH is a file or directory to copy in; by default, Rust's own libraries.
set -euo pipefail

if [[ $# -gt 1 || ${1:-} == -* ]]; then
    echo "usage: $0 [PATH]   copies PATH into a scratch pool, loses a disk, and rebuilds it" >&2
    exit 2
elif [[ $# -eq 1 && ! -e $1 ]]; then
    echo "demo: $1 does not exist; name a file or directory to copy, or nothing" >&2
    exit 2
fi

PLAYGROUND=$(mktemp -d -t regenfs-demo-XXXXXX)
trap 'if [[ -e ${marker:-} ]]; then down; else rmdir "$PLAYGROUND"; fi' EXIT
trap 'exit 130' INT TERM
# shellcheck source=mount-scripts/playground.sh
source "$(dirname "${BASH_SOURCE[0]}")/playground.sh"

step() {
    printf '\n== %s\n' "$*"
}

device_bytes_read() {
    local disk sectors total=0
    for disk in "$playground"/disk{0..5}; do
        if mountpoint -q "$disk"; then
            read -r _ _ sectors _ <"/sys/dev/block/$(mountpoint -d "$disk")/stat"
            total=$((total + sectors * 512))
        fi
    done
    echo "$total"
}

step "Building"
build
source=$(realpath "${1:-$(rustc --print target-libdir)}")
copy=$pool/copy
# A third of the data on each disk, and plenty to spare.
DISK_MIB=$(($(du -sm --apparent-size "$source" | cut -f1) / 2 + 1024))

step "Making a pool on six scratch disks"
# shellcheck disable=SC2119 # The default layout is the one to show.
up

step "Copying $source in, with cp"
cp -R "$source" "$copy"
regenfs sync "$pool"
du -sh "$copy"

step "The bytes lie unencoded in the data directories"
lost=0
IFS= read -r -d '' largest < <(find "$copy" -type f -size +0 -printf '%s %p\0' | sort -znr | cut -zd' ' -f2-) || true
if [[ -n $largest ]]; then
    printf 'regenfs locate %q\n' "$largest"
    regenfs locate "$largest" | sed -n 1,4p
    read -r offset length at block < <(regenfs locate "$largest" | sed -n 2p)
    length=$((length < 48 ? length : 48))
    echo "Through the mount:"
    od -An -c -j "$offset" -N "$length" "$largest"
    echo "In the block file:"
    od -An -c -j "$at" -N "$length" "$block"
    cmp -n "$length" -i "$offset:$at" "$largest" "$block"
    lost=${block#"$playground/disk"}
    lost=${lost%%/*}
fi

step "Taking data disk $lost away, with the pool still mounted"
pull "$lost"
regenfs status "$pool" || (($? == 1))

step "Dropping the cache, and reading everything back with cat and cmp"
count=0
while IFS= read -r -d '' file; do
    dd if="$file" iflag=nocache count=0 status=none
    # shellcheck disable=SC2002 # An ordinary program reads it, which is the point.
    cat "$file" | cmp - "$source${file#"$copy"}"
    count=$((count + 1))
done < <(find "$copy" -type f -print0)
echo "All $count files are identical."

step "Rebuilding it onto a new disk"
blank 6
before=$(device_bytes_read)
regenfs replace "$pool" "$lost" "$playground/disk6"
if ((before > 0)); then
    echo "The surviving devices' own counters show $(numfmt --to=iec-i --suffix=B --format=%.1f $(($(device_bytes_read) - before))) read."
fi

step "Cleaning up"
