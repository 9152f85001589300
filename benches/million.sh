#!/bin/bash
# Does the cost of an operation grow with the number of files?
#
# Fills one pool with FILES (default: 1000000) files of 100 bytes, a fifth of them in
# one directory and the rest in directories of 1000, and another with a tenth as many.
# JOBS (default: 4) processes do the filling, and one does all else.
# Prints microseconds per operation for both: as the caller waits, and of the daemon's
# CPU time. Every phase but the first starts with a fresh mount, so neither the daemon
# nor the kernel remembers a name. Use a release build.
# shellcheck source=tests/support/scratch-pool.bash
source "$(dirname "$0")/../tests/support/scratch-pool.bash"
need perl
FILES=${FILES:-1000000}
SAMPLE=$((FILES / 200))
declare -A wall cpu mount_ms peak_mib

# Does $1 to $2 files of $3, in $4 processes. With fewer than all, they are picked
# evenly from the whole tree, in no order.
work() {
    perl -MPOSIX -e '
        my ($root, $what, $count, $files, $jobs) = @ARGV;
        chdir $root or die "$root: $!";
        sub one {
            my ($i) = @_;
            my $dir = $i % 5 ? int($i / 1250) : "large";
            my $path = sprintf "%s/IMG_%08x.jpg", $dir, $i * 2654435761 % 2**32;
            my ($file, $content);
            if ($what eq "fill" or $what eq "create") {
                mkdir $dir if $what eq "fill" and !$made{$dir}++;
                $file = POSIX::open($what eq "fill" ? $path : "$path.new", O_WRONLY | O_CREAT | O_EXCL, 0644)
                    and POSIX::write($file, sprintf("%100d", $i), 100) == 100 and POSIX::close($file)
            } elsif ($what eq "read") {
                $file = POSIX::open($path) and POSIX::read($file, $content, 100) == 100
                    and $content == $i and POSIX::close($file)
            } elsif ($what eq "stat") {
                -s $path == 100
            } elsif ($what eq "rename") {
                rename $path, "$path.old"
            } else {
                unlink "$path.old"
            }
        }
        for my $job (0 .. $jobs - 1) {
            next if fork // die "fork: $!";
            for my $step (int($count * $job / $jobs) .. int($count * ($job + 1) / $jobs) - 1) {
                my $i = $count == $files ? $step : $step * 7919 % $count * int($files / $count) + $step % 5;
                one($i) or die "cannot $what file $i: $!";
            }
            exit;
        }
        $? and exit 1 while wait > 0;' "$pool" "$@"
    "$REGENFS" sync "$pool" > /dev/null
}

walk() {
    (($(find "$pool" -type f -size 100c -printf . | wc -c) == $1)) || fail "the walk missed files"
}

now_us() { echo "${EPOCHREALTIME/[.,]/}"; }
daemon_cpu_us() { awk -v hz="$(getconf CLK_TCK)" '{ printf "%.0f", ($14 + $15) * 1e6 / hz }' "/proc/$daemon/stat"; }
daemon_peak_mib() { awk '/^VmHWM/ { print int($2 / 1024) }' "/proc/$daemon/status"; }

# Notes under $1 what each of the $2 operations of the command that follows took.
measure() {
    local began cpu_before
    began=$(now_us) cpu_before=$(daemon_cpu_us)
    "${@:3}"
    wall[$1]=$((($(now_us) - began) / $2))
    cpu[$1]=$((($(daemon_cpu_us) - cpu_before) / $2))
}

# Also notes the slowest mount of a pool of $1 files, up to its first answer.
remount() {
    local began ms
    unmount_pool
    began=$(now_us)
    mount_pool
    [[ -d $pool/large ]] || fail "the pool is empty"
    ms=$((($(now_us) - began) / 1000))
    ((ms < ${mount_ms[$1]:-0})) || mount_ms[$1]=$ms
}

sizes=($((FILES / 10)) "$FILES")
for files in "${sizes[@]}"; do
    create_pool
    mount_pool
    measure "fill,$files" "$files" work fill "$files" "$files" "${JOBS:-4}"
    peak_mib[fill,$files]=$(daemon_peak_mib)
    remount "$files"
    measure "walk,$files" "$files" walk "$files"
    peak_mib[walk,$files]=$(daemon_peak_mib)
    for _ in 1 2; do
        # Where it is allowed, make the kernel drop this mount's names, so that they are asked for again.
        mount -i -o remount "$pool" 2> /dev/null || true
        walk "$files"
    done
    peak_mib[again,$files]=$(daemon_peak_mib)
    for operation in stat read create rename unlink; do
        remount "$files"
        measure "$operation,$files" "$SAMPLE" work "$operation" "$SAMPLE" "$files" 1
    done
    unmount_pool
done

printf '%-28s %10s %10s %7s\n' files "${sizes[@]}" ratio
row() {
    awk -v name="$1" -v small="$2" -v large="$3" \
        'BEGIN { printf "%-28s %10d %10d %7.2f\n", name, small, large, small ? large / small : 0 }'
}
small=${sizes[0]}
row "slowest mount, ms" "${mount_ms[$small]}" "${mount_ms[$FILES]}"
row "peak memory, fill, MiB" "${peak_mib[fill,$small]}" "${peak_mib[fill,$FILES]}"
row "peak memory, 1 walk, MiB" "${peak_mib[walk,$small]}" "${peak_mib[walk,$FILES]}"
row "peak memory, 3 walks, MiB" "${peak_mib[again,$small]}" "${peak_mib[again,$FILES]}"
for operation in fill walk stat read create rename unlink; do
    row "$operation, us waited" "${wall[$operation,$small]}" "${wall[$operation,$FILES]}"
    row "$operation, us of CPU" "${cpu[$operation,$small]}" "${cpu[$operation,$FILES]}"
done
