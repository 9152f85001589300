# A scratch pool for a script to work on. Source it; all is cleaned up at exit.
#
#   REGENFS  the program to test (default: regenfs on PATH)
#   TMPDIR   where the disks go (default: /tmp)
set -euo pipefail
# shellcheck source=tests/support/common.bash
source "$(dirname "${BASH_SOURCE[0]}")/common.bash"

REGENFS=${REGENFS:-regenfs}
scratch=$(mktemp -d --tmpdir regenfs-suite-XXXXXX)
chmod 755 "$scratch"
pool=$scratch/pool
disks=("$scratch"/disk{0..5})
daemon=
kind_options=()

# Makes an empty pool in place of the last one. Arguments are for `regenfs create`.
create_pool() {
    rm -rf "${disks[@]}"
    mkdir -p "$pool" "${disks[@]}"
    "$REGENFS" create "$@" "${disks[@]}" > "$scratch/created" 2>&1 || fail "$(cat "$scratch/created")"
}

# Has a unit test write the rows of a 2+1 pool with $1 files and $2 stripes, on the first three disks.
#   BUILDER  a compiled unit test program (default: cargo makes one)
build_pool() {
    local builder
    read -ra builder <<< "${BUILDER:-cargo test --quiet --lib --}"
    (cd "$(dirname "${BASH_SOURCE[0]}")/../.." && REGENFS_SCALE="$1 $2 $scratch" \
        "${builder[@]}" sim::scale::a_pool_can_be_built > "$scratch/log" 2>&1) || fail "the pool was not built"
    mkdir "$pool"
}

now_ms() { echo $((${EPOCHREALTIME/[.,]/} / 1000)); }
row() { printf '%-60s %10s\n' "$@"; }

# Arguments are for `regenfs mount`.
mount_pool() {
    "$REGENFS" mount --foreground "${kind_options[@]}" "$@" "${disks[@]}" "$pool" >> "$scratch/log" 2>&1 &
    daemon=$!
    until mountpoint -q "$pool"; do
        kill -0 "$daemon" 2> /dev/null || fail "the pool did not mount"
        sleep 0.01
    done
}

unmount_pool() {
    "$REGENFS" unmount "$pool" > /dev/null
    wait "$daemon"
    daemon=
}

# Mounts a new pool that is `healthy`, or `degraded`: without the data disk that every stripe fills
# first. With `-encrypted` behind either, it is also compressed, and `-cached` stands for the
# writeback cache. Further arguments are for `regenfs mount`.
start_pool() {
    local encrypt=()
    kind_options=()
    if [[ $1 == *-encrypted ]]; then
        echo passphrase > "$scratch/key"
        encrypt=(--encrypt --key-file "$scratch/key") kind_options=(-o "keyfile=$scratch/key")
    elif [[ $1 == *-cached ]]; then
        kind_options=(-o writeback_cache)
    fi
    create_pool --block-size 1M "${encrypt[@]}"
    [[ $1 == healthy* ]] || rm -rf "${disks[0]:?}"/*
    mount_pool "${@:2}"
    [[ $1 != *-encrypted ]] || "$REGENFS" set "$pool" compression=zstd
    expect_state "$1"
}

# Checks that the pool is still in that state and that a scrub finds no fault, and unmounts it.
finish_pool() {
    local verdict
    verdict=$("$REGENFS" scrub "$pool") || (($? == 1)) || fail "the scrub failed"
    [[ $verdict == *" 0 repaired, 0 not repaired."* && $verdict != *disagree* ]] || fail "the scrub found faults: $verdict"
    expect_state "$1"
    unmount_pool
    ! grep ERROR "$scratch/log" | grep -v 'The pool is degraded' || fail "the daemon logged errors"
}

expect_state() {
    local status
    status=$("$REGENFS" status --json "$pool") || true
    grep -Eq "\"state\": ?\"${1%-*}\"" <<< "$status" || fail "the pool is not $1: $status"
}

# Mounts a new ext4 filesystem at $scratch/ext4, to compare with.
mount_ext4() {
    new_disks "$scratch/ext4"
}

clean_up() {
    local code=$? job dir
    cd /
    if ((code != 0)) && [[ -s $scratch/log ]]; then
        echo "The daemon's log ends:" >&2
        tail -n 20 "$scratch/log" >&2
    fi
    for job in $(jobs -p); do
        kill -KILL "$job" || true
        wait "$job" || true
    done 2> /dev/null
    for dir in "$pool" "$scratch/ext4"; do
        umount -l "$dir" || fusermount3 -uz "$dir" || true
    done 2> /dev/null
    rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
trap 'exit 130' INT TERM

need "$REGENFS"
REGENFS=$(realpath "$(command -v "$REGENFS")")
