# Lets a script install programs and mount disks without touching the system.
# Source it, as root. The script starts again with mounts and processes of its
# own, a throw-away layer over /usr, /etc and /var, and a fresh /dev and /run.
# All of that ends with the script, however it ends.
#
#   REGENFS  the program to test (default: regenfs on PATH)
set -euo pipefail
# shellcheck source=tests/support/common.bash
source "$(dirname "${BASH_SOURCE[0]}")/common.bash"

if [[ ! ${REGENFS_OWN_MACHINE-} ]]; then
    ((EUID == 0)) || fail "this mounts disks; run it as root"
    REGENFS_OWN_MACHINE=$(mktemp -d --tmpdir regenfs-suite-XXXXXX)
    trap 'rm -rf "$REGENFS_OWN_MACHINE"' EXIT
    export REGENFS_OWN_MACHINE
    # As process 1, the outer shell reaps the daemons.
    unshare --mount --pid --fork --kill-child --mount-proc bash -c 'bash "$@"; exit' bash "$0" "$@"
    exit
fi

scratch=$REGENFS_OWN_MACHINE
checkout=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
chmod 755 "$scratch"

# Our private copies of other tests' mounts would keep those from ending.
findmnt --raw --noheadings --output TARGET | { grep '/regenfs-\(test\|suite\)-' || true; } |
    while read -r dir; do umount --internal-only --lazy "$(printf %b "$dir")" 2> /dev/null || true; done

for dir in usr etc var; do
    mkdir -p "$scratch"/layers/$dir/{upper,work}
    mount -t overlay -o "lowerdir=/$dir,upperdir=$scratch/layers/$dir/upper,workdir=$scratch/layers/$dir/work" overlay /$dir
done
mount -t tmpfs -o mode=755 run /run
mkdir /run/dev
mount -t tmpfs -o mode=755 dev /run/dev
cp -a /dev/{null,zero,urandom,loop-control,fd,stdin,stdout,stderr} /run/dev
mknod -m 666 /run/dev/fuse c 10 229
for number in {0..255}; do
    mknod "/run/dev/loop$number" b 7 $((number * ($(< /sys/module/loop/parameters/max_part) + 1)))
done
mount --move /run/dev /dev
cd "$scratch"

# Installs the program and its mount helpers, as the manual does by hand.
install_by_hand() {
    local program
    program=$(cd "$OLDPWD" && realpath "$(command -v "${REGENFS:-regenfs}")") || fail "set REGENFS to the program"
    install "$program" /usr/local/bin/regenfs
    install "$checkout/mount-scripts/mount.regenfs" /sbin/mount.regenfs
    ln -sf mount.regenfs /sbin/mount.fuse.regenfs
    install "$checkout/mount-scripts/umount.regenfs" /sbin/umount.fuse.regenfs
    PATH=/usr/local/bin:$PATH
}
