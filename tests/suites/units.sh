#!/bin/bash
# Asks systemd what it makes of the manual's fstab and of the service: a pool must
# require no disk, and must stop after services and before its disks. Needs systemd,
# which does not have to be running, and starts and mounts nothing.
set -euo pipefail
cd "$(dirname "$0")/../.."
units=$(mktemp -d)
trap 'rm -rf "$units"' EXIT

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Whether unit $1 has the dependency $2, such as "After: local-fs.target".
has() {
    sed -n "/-> Unit $1:/,/-> Unit /p" "$units/dump" | grep -F "$2 (" > /dev/null
}

grep -E '^[^ ]+ +/mnt/[a-z0-9]+ +(ext4|regenfs) ' docs/getting-started.md > "$units/fstab"
SYSTEMD_FSTAB=$units/fstab SYSTEMD_PROC_CMDLINE='' SYSTEMD_LOG_TARGET=console \
    /lib/systemd/system-generators/systemd-fstab-generator "$units" "$units" "$units"
sed 's|^ExecStart=.*|ExecStart=/bin/true|' mount-scripts/systemd/regenfs@.service > "$units/regenfs@.service"
printf '%s\n' '[Service]' 'ExecStart=/bin/true' > "$units/writer.service"
# Its verdict is also about the units of this system, so only its account counts.
SYSTEMD_UNIT_PATH=$units: SYSTEMD_LOG_LEVEL=debug SYSTEMD_LOG_TARGET=console systemd-analyze verify --man=no \
    mnt-{pool,other,disk1}.mount regenfs@mnt-pool.service writer.service sysinit.target > "$units/dump" 2>&1 || true

has mnt-pool.mount "After: mnt-disk1.mount" || fail "a disk may be unmounted before the pool"
has mnt-other.mount "After: mnt-disk1.mount" || fail "the list of directories was not read"
for pool in mnt-{pool,other}.mount; do
    ! has "$pool" "Requires: mnt-disk1.mount" || fail "one dead disk stops $pool"
done
! has mnt-pool.mount "RequiredBy: local-fs.target" || fail "a pool that fails stops the boot"
while read -r unit dependency; do
    has "$unit" "$dependency" || fail "$unit lacks $dependency, so shutdown may lose the last writes"
done << 'END'
writer.service After: sysinit.target
sysinit.target After: local-fs.target
mnt-pool.mount Before: local-fs.target
mnt-disk1.mount Before: local-fs.target
regenfs@mnt-pool.service After: local-fs.target
regenfs@mnt-pool.service Before: systemd-user-sessions.service
END
echo ok
