#!/usr/bin/env bash
# Makes the example pool of one code, as tests/mounted/frozen.rs expects it.
# Pools that are checked in are never made again: a new format gets a new directory.
# usage, as root: make.sh PROGRAM OUT.tar.gz DISKS CREATE-OPTION...
set -euo pipefail
program=$(realpath "$1")
out=$(realpath "$2")
[[ -e $out ]] && echo "$out is frozen" >&2 && exit 2

scratch=$(mktemp -d)
trap 'kill -9 "${daemon:-}" 2>/dev/null || true; umount -l "$scratch/pool" 2>/dev/null || true; rm -rf "$scratch"' EXIT
cd "$scratch"
mapfile -t disks < <(seq -f 'disk%g' 0 $(($3 - 1)))
mkdir pool "${disks[@]}"
"$program" create --block-size 32K "${@:4}" "${disks[@]}"

start() {
    "$program" mount --foreground "${disks[@]}" pool &
    daemon=$!
    until "$program" status pool >/dev/null 2>&1 || (($? == 1)); do sleep 0.1; done
}

# What a checkpoint holds.
umask 022
start
chmod 777 pool
mkdir pool/dir
seq 25000 >pool/dir/numbers
"$program" sync pool
printf 'OVERWRITTEN' | dd of=pool/dir/numbers bs=1 seek=5000 conv=notrunc status=none
ln pool/dir/numbers pool/hard
ln -s dir/numbers pool/soft
mkfifo -m 640 pool/fifo
printf 'far' | dd of=pool/sparse bs=1 seek=5G status=none
echo odd >pool/$'odd \xff\n'
setfattr -n user.note -v hello pool/hard
setfacl -m u:1234:r pool/hard
chown 1000:2000 pool/hard
touch -d @1700000000.123456789 pool/hard
"$program" scrub pool
"$program" unmount pool
wait "$daemon"

# What only the journal holds: a sealed stripe, an orphan, and an unsealed tail.
start
seq 3000 >pool/journaled
exec 3>pool/orphan
echo orphan >&3
rm pool/orphan
"$program" sync pool
echo tail | dd of=pool/tail conv=fsync status=none
kill -9 "$daemon"
exec 3>&-

tar --create --sort=name --numeric-owner "${disks[@]}" | gzip -9n >"$out"
