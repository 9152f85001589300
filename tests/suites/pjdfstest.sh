#!/bin/bash
# Runs pjdfstest (`cargo install pjdfstest`) on ext4, on a healthy pool, a degraded one, one that is
# compressed and encrypted, and one with the writeback cache. Every test must end on the pool as it does on ext4. Needs root.
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../support/scratch-pool.bash"
need pjdfstest mkfs.ext4
need_root

cat > "$scratch/pjdfstest.toml" << END
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}

[settings]
naptime = 0.02

[dummy_auth]
entries = [["nobody", "$(id -gn nobody)"], ["daemon", "$(id -gn daemon)"]]
END

# Runs the suite in directory $2, and keeps each test's verdict in $scratch/$1.verdicts.
run_suite() {
    local out=$scratch/$1.out
    mkdir -p "$scratch/elsewhere"
    (cd "$2" && NO_COLOR=1 pjdfstest -c "$scratch/pjdfstest.toml" -p "$2" -s "$scratch/elsewhere") > "$out" 2>&1 || {
        grep -v ' ok$' "$out" >&2
        fail "pjdfstest failed on $1"
    }
    # link_count_max skips itself on FUSE, whose limit the C library does not know.
    grep -E ' (ok|skipped)$' "$out" | grep -v '^link::link_count_max ' | sort > "$scratch/$1.verdicts"
    echo "$1: $(tail -n 1 "$out")"
}

mount_ext4
run_suite ext4 "$scratch/ext4"
for state in healthy degraded healthy-{encrypted,cached}; do
    start_pool "$state" -o allow_other,dev,suid
    run_suite "$state" "$pool"
    diff "$scratch"/{ext4,"$state"}.verdicts || fail "the $state pool differs from ext4"
    finish_pool "$state"
done
