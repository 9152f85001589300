//! Snapshots, clones and streams on real mounts.

mod browsing;
mod clones;
mod rollback;
mod transfer;

use serde_json::Value;

use crate::support::{Pool, Ran};

/// Files of every kind, with every kind of attribute.
const TREE: &str = "
    mkdir -p photos/2026 empty; head -c 3000000 /dev/urandom > photos/2026/large; echo small > photos/small
    ln photos/small link; ln -s photos/small symlink; mkfifo fifo; printf odd > \"$(printf 'odd\\377\\nname')\"
    truncate -s 9M sparse; echo middle | dd of=sparse bs=1M seek=4 conv=notrunc status=none
    setfattr -n user.rating -v 5 photos/small; setfacl -m u:4002:r,d:u:4002:rx photos; chmod 600 sparse";

/// Changes each kind of thing in that tree.
const CHANGES: &str = "
    mv photos/2026 empty/moved; rm link symlink; ln -s elsewhere symlink; mkdir new; echo new > new/file
    printf X | dd of=empty/moved/large bs=1 seek=2000000 conv=notrunc status=none
    fallocate -p -o 4096 -l 8192 empty/moved/large; truncate -s 1M sparse; chmod 644 sparse
    setfattr -x user.rating photos/small; setfattr -n user.other -v 1 photos; rm fifo; mkdir fifo";

/// Runs `regenfs snapshot COMMAND MOUNTPOINT` with the rest of `line`.
fn snapshot(pool: &Pool, line: &str) -> Ran {
    let (command, rest) = line.split_once(' ').unwrap_or((line, ""));
    pool.sh(&format!(r#""$R" snapshot {command} "$P" {rest}"#))
}

/// All that a program can tell of the tree at `dir`, but for inode numbers.
fn contents(pool: &Pool, dir: &str) -> String {
    let script = format!(
        r#"cd "{dir}"; find . -printf '%p %y %m %U %G %n %s %b %T@ %C@ %l\n' | sort
        find . -type f -print0 | sort -z | xargs -0r cksum; find . -print0 | sort -z | xargs -0 getfattr -hdm-"#
    );
    pool.sh(&script).ok()
}

fn list(pool: &Pool) -> Vec<Value> {
    serde_json::from_str(&snapshot(pool, "list --json").ok()).unwrap()
}
