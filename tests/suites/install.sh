#!/bin/bash
# Installs the last commit from a git URL and as a Debian package, and with each
# creates a pool, loses a disk and rebuilds it. Makes one release build, in
# CARGO_TARGET_DIR if that is set. Needs root, cargo-deb, systemd and man.
# shellcheck source=tests/support/own-machine.bash
source "$(dirname "$0")/../support/own-machine.bash"
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$checkout/target}

# $1 is a new directory to work in, and the rest is the command that mounts ./disk* at ./pool.
lose_a_disk_and_rebuild() (
    mkdir -p "$1/pool"
    cd "$1"
    new_disks disk{0..5}
    regenfs create --block-size 1M disk{0..5} > /dev/null
    "${@:2}"
    cp "$scratch/photo" pool/photo
    regenfs sync pool
    umount disk0
    expect "Slot 0 is missing" regenfs status pool
    new_disks disk6
    regenfs replace pool 0 disk6 | sed -n '1,2s/^/  /p'
    regenfs status pool > /dev/null
    regenfs unmount pool
    umount disk{1..3}
    regenfs mount disk{4..6} pool 2> /dev/null
    cmp "$scratch/photo" pool/photo
    regenfs unmount pool
)

head -c 30M /dev/urandom > photo
git clone --quiet "$checkout" source

echo "From a git URL"
cargo install --quiet --locked --root "$scratch/cargo" --git "file://$checkout" regenfs
PATH=$scratch/cargo/bin:$PATH lose_a_disk_and_rebuild from-git regenfs mount disk{0..5} pool

echo "From the Debian package"
cp cargo/bin/regenfs "$CARGO_TARGET_DIR/release/regenfs.new"
mv "$CARGO_TARGET_DIR"/release/regenfs{.new,}
package=$(source/mount-scripts/build-deb.sh --no-build)
PATH=/usr/sbin:/usr/bin:/sbin:/bin
# Container images tell dpkg to leave the manuals out.
dpkg --path-include='/usr/share/*' --install "$package" > /dev/null
lose_a_disk_and_rebuild from-deb mount -t fuse.regenfs "$scratch/from-deb/disk*" pool
expect "wait=SECONDS" man regenfs-mount
# shellcheck disable=SC2016
expect "--prometheus" bash -c 'source /usr/share/bash-completion/completions/regenfs
    COMP_WORDS=(regenfs status --pro) COMP_CWORD=2; _regenfs regenfs --pro status; echo "${COMPREPLY[@]}"'

echo "systemd accepts the units"
complaints=$(systemd-analyze verify regenfs@mnt-pool.service regenfs-scrub@mnt-pool.{service,timer} 2>&1) ||
    fail "$complaints"
[[ $complaints != *regenfs* ]] || fail "$complaints"

dpkg --purge regenfs > /dev/null
[[ ! $(find /usr/bin /usr/sbin /usr/lib/systemd /usr/share/man -name '*regenfs*') ]] || fail "purging left files"
echo ok
