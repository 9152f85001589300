#!/usr/bin/env bash
# Makes an example pool, as tests/mounted/frozen expects it. With STREAMS=DIR, also the example streams.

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
mkdir pool fast "${disks[@]}"
key=
[[ " ${*:4} " == *" --encrypt "* ]] && key=$scratch/key && echo 'the first passphrase' >key
"$program" create --block-size 32K ${key:+--key-file "$key"} "${@:4}" "${disks[@]}"


start() {
    "$program" mount --foreground ${key:+-o "keyfile=$key"} "${disks[@]}" pool &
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
for setting in compression=lz4 compression=zstd layout=whole; do
    mkdir "pool/dir/${setting#*=}"
    "$program" set "pool/dir/${setting#*=}" $setting
    seq -f 'this is line %g' 3000 >"pool/dir/${setting#*=}/lines"
done
seq 4000 >pool/dir/gone
"$program" arrange pool
"$program" snapshot create pool first
cp --reflink=auto pool/dir/numbers pool/dir/clone
printf 'CLONED' | dd of=pool/dir/clone bs=1 seek=70000 conv=notrunc status=none
rm pool/dir/gone
"$program" snapshot create pool second
"$program" set pool heal-after=2h
"$program" add --yes --fast pool fast
if [[ $key ]]; then
    "$program" key add --key-file "$key" --new-key-file <(echo 'the second passphrase') pool
fi
if [[ ${STREAMS:-} ]]; then
    "$program" send pool first | gzip -9n >"$STREAMS/first.stream.gz"
    "$program" send --since first pool second | gzip -9n >"$STREAMS/second.stream.gz"
fi
"$program" scrub pool

"$program" unmount pool
wait "$daemon"

# What only the journal holds: a sealed stripe, an orphan, a snapshot, and an unsealed tail.
start
seq 3000 >pool/journaled
exec 3>pool/orphan
echo orphan >&3
rm pool/orphan
"$program" snapshot create pool third
echo tail | dd of=pool/tail conv=fsync status=none
kill -9 "$daemon"
exec 3>&-

tar --create --sort=name --numeric-owner fast "${disks[@]}" | gzip -9n >"$out"
