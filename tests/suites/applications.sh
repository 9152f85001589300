#!/bin/bash
# Runs everyday programs on a pool that lacks a data disk. Needs root.
#
#   applications.sh [git] [cargo] [rsync] [postgres] [stress]   all by default
#   STRESS_SECONDS  for each stressor (default: 2)
#
# Each part remounts before it checks, so that what it reads is reconstructed.
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../support/scratch-pool.bash"
need_root
project=$(realpath "$(dirname "$0")/../..")
(($#)) || set -- git cargo rsync postgres stress

remount() {
    unmount_pool
    mount_pool -o allow_other
}

clone() {
    need git
    git clone -q --no-local "$project" "$1"
}

check_git() {
    clone "$pool/git"
    git -C "$pool/git" gc -q --aggressive
    remount
    git -C "$pool/git" fsck --full --strict
    [[ -z $(git -C "$pool/git" status --porcelain) ]] || fail "the checkout differs from its commit"
    echo "git: $(git -C "$pool/git" ls-files | wc -l) files cloned, fsck is clean"
}

check_cargo() {
    need cargo
    clone "$pool/cargo"
    local target=$pool/cargo/target
    build() {
        CARGO_PROFILE_DEV_OPT_LEVEL=0 nice cargo build --locked --color never \
            --manifest-path "$pool/cargo/Cargo.toml" --target-dir "$target" > "$scratch/cargo" 2>&1 ||
            fail "cargo failed: $(tail -n 30 "$scratch/cargo")"
    }
    build
    remount
    build
    ! grep Compiling "$scratch/cargo" || fail "the second build was not idle"
    echo "cargo: built $("$target/debug/regenfs" --version), $(du -sh "$target" | cut -f 1); nothing to do after a remount"
}

check_rsync() {
    need rsync setfacl setfattr setcap
    local from=$scratch/source left
    mkdir -p "$from/shared"
    cp -a "$project"/{src,tests,docs} "$from"
    (
        cd "$from"
        head -c 20M /dev/urandom > video
        truncate -s 50M sparse
        ln video shared/link
        ln -s nowhere dangling
        mkfifo fifo
        mknod device c 1 3
        touch $'odd \xff\n name'
        cp /bin/true program
        chown -h 4001:4000 shared dangling video
        chmod 2770 shared
        chmod 4755 program
        setcap cap_net_raw+ep program
        setfacl -m u:4002:rwx,d:g:4000:rwx shared
        setfacl -m u:4002:r video
        setfattr -n user.rating -v 5 video
        setfattr -h -n trusted.origin -v camera dangling
        # Also because rsync sets no time that is right to the second already.
        find . -exec touch -h -d '1965-03-04 05:06:07.123456789' {} +
    )
    rsync -aHAX "$from/" "$pool/rsync"
    remount
    left=$(rsync -aHAX --itemize-changes "$from/" "$pool/rsync")
    [[ -z $left ]] || fail "the second rsync had work to do: $left"
    left=$(rsync -aHAX --itemize-changes --checksum --modify-window=-1 --delete --dry-run "$from/" "$pool/rsync")
    [[ -z $left ]] || fail "the copy differs in content or in nanoseconds: $left"
    echo "rsync: $(find "$pool/rsync" -printf . | wc -c) names copied, nothing to do the second time"
}

# Each snapshot that is taken under pgbench must start as a database whose balances add up.
check_postgres() {
    local bin round bench sums
    bin=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1)
    need "$bin/pgbench" setpriv
    install -d -o nobody "$pool/postgres" "$scratch/socket"
    pg() { (cd / && PGHOST=$scratch/socket PGDATABASE=postgres setpriv --reuid nobody --regid nogroup --clear-groups "$bin/$1" "${@:2}"); }
    start() { pg pg_ctl start -s -t 600 -D "$1" -l "$scratch/socket/log" -o "-k $scratch/socket -c listen_addresses="; }
    pg initdb "$pool/postgres/live" > /dev/null
    start "$pool/postgres/live"
    pg pgbench -q -i -s 2 2> /dev/null
    pg pgbench -c 4 -T 15 > "$scratch/pgbench" 2>&1 &
    bench=$!
    for round in 1 2 3; do
        sleep 4
        "$REGENFS" snapshot create "$pool" "postgres$round" > /dev/null
    done
    wait $bench
    pg pg_ctl stop -s -D "$pool/postgres/live"
    remount
    for round in 1 2 3; do
        cp -a "$pool/.regenfs/snapshots/postgres$round/postgres/live" "$pool/postgres/$round"
        rm "$pool/postgres/$round/postmaster.pid"
        start "$pool/postgres/$round"
        sums=$(pg psql -AtF ' ' -c 'SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
            (SELECT sum(bbalance) FROM pgbench_branches), sum(delta), count(*) FROM pgbench_history') || true
        pg pg_amcheck --install-missing --heapallindexed || sums=
        pg pg_ctl stop -s -D "$pool/postgres/$round"
        read -r accounts tellers branches history count <<< "$sums"
        [[ $count -gt 0 && "$tellers $branches $history" == "$accounts $accounts $accounts" ]] || fail "snapshot $round is inconsistent: $sums"
        echo "postgres: snapshot $round starts with $count transactions, and they add up"
    done
}

# Those of stress-ng's filesystem and I/O stressors that work in the directory they are given.
STRESSORS=(access aio aiol chattr chdir chmod chown copy-file dentry dir dirdeep dirmany dnotify
    fallocate fcntl fiemap file-ioctl filename flock fpunch fsize hdd inode-flags inotify iomix
    lease link locka lockf lockofd mknod msync open readahead rename seek sendfile symlink sync-file
    touch utime xattr)

check_stress() {
    need stress-ng
    local stressor passed=0 skipped=() failed=()
    mkdir "$pool/stress"
    for stressor in "${STRESSORS[@]}"; do
        if stress-ng "--$stressor" 2 --verify --timeout "${STRESS_SECONDS:-2}" --temp-path "$pool/stress" \
            --{aiol-requests=16,copy-file-bytes=128M} --{fallocate,hdd,iomix,msync,readahead,sync-file}-bytes=16M \
            > "$scratch/stress" 2>&1 && ! grep -q ' fail: ' "$scratch/stress"; then
            if grep -qi 'skipping\|will be skipped' "$scratch/stress"; then
                skipped+=("$stressor")
            else
                passed=$((passed + 1))
            fi
        else
            head -n 20 "$scratch/stress" >&2
            failed+=("$stressor")
        fi
    done
    ((${#failed[@]} == 0)) || fail "these stressors failed: ${failed[*]}"
    echo "stress-ng: $passed stressors passed; skipped for a missing feature: ${skipped[*]:-none}"
}

start_pool degraded -o allow_other
for part; do
    declare -F "check_$part" > /dev/null || fail "there is no part '$part'; choose from git, cargo, rsync, postgres and stress"
    "check_$part"
done
finish_pool degraded
