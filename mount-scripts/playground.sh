#!/usr/bin/env bash
# Keeps a pool on six scratch disks up, and pulls or plugs one of them.
# For root the disks are real mounts on loop devices; for others, plain directories.
set -euo pipefail

usage() {
    cat >&2 <<END
usage: $0 up [CREATE-OPTION...]   make the disks and a pool, and mount it
       $0 pull N                  take disk N away, while the pool is mounted
       $0 plug N                  bring it back
       $0 blank N                 make an empty disk N, for regenfs replace or add
       $0 down                    unmount and delete everything

PLAYGROUND is the directory to use (now $playground),
DISK_MIB the size of a disk, and REGENFS a program to use instead of building one.
END
    exit 2
}

fail() {
    echo "playground: $*" >&2
    exit 2
}

repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
playground=$(realpath -m "${PLAYGROUND:-${TMPDIR:-/tmp}/regenfs-playground-$(id -u)}")
pool=$playground/pool
marker=$playground/.regenfs-playground

build() {
    [[ -n ${REGENFS:-} ]] && return
    command -v cargo >/dev/null || fail "cargo is not installed; see https://rustup.rs"
    cargo build --release --locked --manifest-path "$repo/Cargo.toml" --target-dir "${CARGO_TARGET_DIR:-$repo/target}"
    REGENFS=$(realpath "${CARGO_TARGET_DIR:-$repo/target}/release/regenfs")
}

regenfs() {
    "$playground/regenfs" "$@"
}

blank() {
    local disk=$playground/disk$1
    [[ -e $disk ]] && fail "$disk exists already; choose another number"
    mkdir "$disk"
    if ((EUID == 0)) && losetup --find >/dev/null 2>&1; then
        truncate --size "${DISK_MIB:-1024}M" "$disk.img"
        mkfs.ext4 -q -m0 -E lazy_itable_init=0,lazy_journal_init=0 "$disk.img"
        mount -o loop "$disk.img" "$disk"
    fi
}

is_pulled() {
    [[ -d $playground/disk$1 ]] || fail "there is no disk $1"
    [[ -d $playground/disk$1.away ]] || { [[ -f $playground/disk$1.img ]] && ! mountpoint -q "$playground/disk$1"; }
}

pull() {
    local disk=$playground/disk$1
    is_pulled "$1" && fail "disk $1 is out already"
    regenfs sync "$pool" || true
    if [[ -f $disk.img ]]; then
        umount "$disk"
    else
        mv "$disk" "$disk.away"
        mkdir "$disk"
    fi
}

plug() {
    local disk=$playground/disk$1
    is_pulled "$1" || fail "disk $1 is in already"
    if [[ -f $disk.img ]]; then
        mount -o loop "$disk.img" "$disk"
    else
        mv -T "$disk.away" "$disk"
    fi
}

up() {
    [[ -e $playground && -n $(ls -A "$playground") ]] && fail "$playground is in use; run '$0 down', or set PLAYGROUND"
    build
    mkdir -p "$pool"
    [[ -O $playground ]] || fail "$playground belongs to another user; set PLAYGROUND"
    touch "$marker"
    ln -s "$(realpath "$(command -v "$REGENFS")")" "$playground/regenfs"
    for number in {0..5}; do
        blank "$number"
    done
    regenfs create "$@" "$playground"/disk{0..5}
    regenfs mount "$playground"/disk{0..5} "$pool"
    echo "The pool is mounted at $pool"
}

down() {
    if findmnt --mountpoint "$pool" >/dev/null; then
        regenfs unmount "$pool" || ! findmnt --mountpoint "$pool" >/dev/null || exit 2
    fi
    for disk in "$playground"/disk*; do
        if [[ -d $disk ]] && mountpoint -q "$disk"; then
            umount "$disk"
        fi
    done
    rm -rf --one-file-system "$playground"
}

main() {
    case ${1:-} in
        up) up "${@:2}" ;;
        pull | plug | blank | down)
            [[ -O $marker ]] || fail "no playground is up in $playground; run '$0 up'"
            [[ $1 == down || ${2:-} =~ ^[0-9]+$ ]] || usage
            "$@"
            ;;
        *) usage ;;
    esac
}

# The demo sources this file for its functions.
if [[ ${BASH_SOURCE[0]} == "$0" ]]; then
    main "$@"
fi
