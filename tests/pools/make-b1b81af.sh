#!/usr/bin/env bash
# Makes the pools in b1b81af/, which the last release of format 1 left in awkward states.
# They are checked in, and never made again. Run as root.
#   make-b1b81af.sh REGENFS
set -euo pipefail
# shellcheck source=tests/support/common.bash
source "$(dirname "$0")/../support/common.bash"
regenfs=$(realpath "$1") out=$(realpath "$(dirname "$0")")/b1b81af
mkdir "$out"
work=$(mktemp -d) daemon=
cd "$work"
clean_up() {
    [[ -z $daemon ]] || kill -9 "$daemon"
    for mount in pool disk{0..2}; do umount -l "$work/$mount" 2>/dev/null || true; done
    rm -rf "$work"
}
trap clean_up EXIT
mkdir pool

start() {
    "$regenfs" mount --foreground "$@" pool &
    daemon=$!
    eventually mountpoint -q pool
}

stop() {
    "$regenfs" unmount pool
    wait "$daemon"
    daemon=
}

crash() {
    kill -9 "$daemon"
    wait "$daemon" || true
    daemon=
    umount -l pool
}

pack() {
    tar --create --sparse --sort=name --numeric-owner "${@:2}" | gzip -9n >"$out/$1.tar.gz"
}

# Makes files $1 to $2, of $3 bytes. Each repeats its own name, as a line.
files() {
    perl -e 'for ($ARGV[0] .. $ARGV[1]) {
        open F, ">pool/$_" and print F substr "$_\n" x $ARGV[2], 0, $ARGV[2] and close F or die "$_: $!\n" }' "$@"
}

# Leaves files 101 to 420, of which the journal has the last twenty, unsealed.
killed() {
    mkdir disk{0..2}
    "$regenfs" create --parity 1 --block-size 32K disk{0..2}
    start disk{0..2}
    files 1 300 200
    setfattr -n user.large -v "$(printf %020000d 0)" pool/200
    stop
    start "${@:2}"
    files 301 400 200
    stop
    start "${@:2}"
    rm pool/{1..100}
    "$regenfs" sync pool
    files 401 420 200
    sync pool/420
    crash
    pack "$1" disk{0..2}
    rm -r disk{0..2}
}
killed killed disk{0..2}
killed absent disk{0..1}

# From 2+1 to 2+2, with stripes of both.
mkdir disk{0..3}
"$regenfs" create --data 2 --parity 1 --block-size 16K disk{0..3}
start disk{0..3}
files 1 100 50000
"$regenfs" sync pool
"$regenfs" reshape --parity 2 pool &
until (($("$regenfs" status --json pool | grep -oE '"stripes": ?[1-9][0-9]' | wc -l) > 1)); do :; done
crash
wait
pack reshaping disk{0..3}
rm -r disk{0..3}

DISK_SIZE=8M MKFS=-O^has_journal new_disks disk{0..2}
"$regenfs" create --parity 1 --block-size 128K disk{0..2}
start disk{0..2}
files 1 4000 200
dd if=/dev/zero of=pool/zeros bs=64K conv=fsync || true
stop
umount disk{0..2}
pack full disk{0..2}.img
