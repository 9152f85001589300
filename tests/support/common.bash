# shellcheck shell=bash
# What every test script may need. Source it.

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

need() {
    local tool
    for tool; do
        command -v "$tool" > /dev/null || fail "$tool is not on PATH; install it first"
    done
}

need_root() {
    ((EUID == 0)) || fail "this acts as other users; run it as root"
}

# Mounts a new ext4 filesystem at each of the directories, on a loop device.
#   DISK_SIZE  of each (default: 256M)
#   MKFS       further options for mkfs.ext4, as one word
new_disks() {
    local dir
    for dir; do
        mkdir "$dir"
        truncate -s "${DISK_SIZE:-256M}" "$dir.img"
        mkfs.ext4 -q -m0 -b4096 -E lazy_itable_init=0,lazy_journal_init=0 ${MKFS:+"$MKFS"} "$dir.img"
        plug "$dir"
    done
}

plug() {
    mount -o loop "$1.img" "$1"
}

# Runs a command until it succeeds. The limit only keeps a failure from hanging.
eventually() {
    local limit=$((SECONDS + 120))
    until "$@" > /dev/null 2>&1; do
        ((SECONDS < limit)) || fail "never succeeded: $*"
        sleep 0.1
    done
}

# Fails unless the output of the command contains $1, whatever its exit code.
expect() {
    local output
    output=$("${@:2}" 2>&1) || true
    [[ $output == *"$1"* ]] || fail "no '$1' in the output of ${*:2}: $output"
}
