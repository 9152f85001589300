//! Making snapshots, reading them, comparing them, and the room that they take.

use std::process::Command;

use super::*;
use crate::support::{MIB, eventually, regenfs};

#[test]
fn a_snapshot_outlives_its_files_a_kill_a_reshape_and_two_disks() {
    let mut pool = Pool::new(6, "--parity 1");
    pool.sh(TREE).ok();
    let before = contents(&pool, ".");
    snapshot(&pool, "create first").ok();
    pool.sh(CHANGES).ok();
    let between = contents(&pool, ".");
    snapshot(&pool, "create second").ok();
    pool.sh("rm -r ./*").ok();
    pool.kill();
    pool.mount();
    pool.run("reshape", &[&"--parity", &"2"]).ok();
    pool.assert_sound();
    pool.unmount();
    pool.disks.drain(..2);
    pool.mount();
    assert_eq!(
        [contents(&pool, "$S/first"), contents(&pool, "$S/second")],
        [before, between]
    );
    pool.sh(r#"cp -a "$S/first/photos" restored; diff -r restored "$S/first/photos""#)
        .ok();
    assert!(
        pool.sh(r#""$R" locate "$S/first/photos/2026/large""#)
            .ok()
            .contains("/blocks/")
    );
    pool.unmount();

    let out = pool.scratch.path().join("out");
    let extract = |name: &str| {
        Ran::of(
            Command::new(&pool.program)
                .args(["extract", "--snapshot", name, "--to"])
                .arg(&out)
                .args(&pool.disks),
        )
    };
    extract("third").refused("the pool has first, second");
    extract("first").ok();
    assert_eq!(std::fs::read(out.join("link")).unwrap(), b"small\n");
}

#[test]
fn nothing_in_a_snapshot_can_be_changed() {
    let pool = Pool::new(3, "");
    pool.sh(TREE).ok();
    snapshot(&pool, "create s").ok();
    let before = contents(&pool, "$S/s");
    for attempt in [
        "echo x >> link",
        ": > link",
        "rm link",
        "rmdir empty",
        "mv link other",
        "mv link \"$P/other\"",
        "touch new",
        "chmod 0 link",
        "setfattr -n user.a -v b link",
        "fallocate -p -l 9 sparse",
        "cp \"$P/sparse\" link",
        "mkdir ../new",
        "rmdir ../s",
        "mv ../s ../t",
    ] {
        let ran = pool.sh(&format!(r#"cd "$S/s"; {attempt}"#));
        assert!(ran.err.contains("Read-only file system"), "{ran:#?}");
    }
    assert!(
        pool.sh(r#"ln "$S/s/link" other"#)
            .err
            .contains("cross-device")
    );
    assert_eq!(contents(&pool, "$S/s"), before);
}

#[test]
fn the_list_of_snapshots_is_hidden_and_always_current() {
    let pool = Pool::new(3, "");
    pool.sh("mkdir .regenfs; rmdir .regenfs; [ ! -e .regenfs ]")
        .ok();
    let script = r#"
        "$R" snapshot create "$P" a > /dev/null; cd "$S"; ls; [ ! -e b ]
        "$R" snapshot create "$P" b > /dev/null; ls; ls -a "$P" ..; cd -P b/..
        "$R" snapshot delete "$P" a; [ ! -e a ]; ls
        mkdir "$P/real"; touch "$P/real/mine"; mv -T "$P/real" "$P/.regenfs"; ls "$P/.regenfs""#;
    let words = format!(
        "a a b ..: . .. snapshots {}: . .. b mine",
        pool.mountpoint.display()
    );
    assert_eq!(
        Vec::from_iter(pool.sh(script).ok().split_whitespace()).join(" "),
        words
    );
}

#[test]
fn bad_names_are_refused_and_odd_ones_stay_text() {
    let pool = Pool::new(3, "");
    for name in ["a/b", "''", "..", &"n".repeat(256)] {
        snapshot(&pool, &format!("create {name}")).refused("cannot name a snapshot");
    }
    snapshot(&pool, r"create $'odd\xff\n'").ok();
    snapshot(&pool, r"create $'odd\xff\n'").refused("already");
    assert_eq!(list(&pool)[0]["name"], r"odd\xff\x0a");
    for command in ["delete", "rollback", "diff"] {
        snapshot(&pool, &format!("{command} other")).refused("no snapshot 'other'");
    }
    regenfs(&[&"snapshot", &"list", &pool.scratch.path()]).refused("no pool is mounted");
}

#[test]
fn diff_tells_what_became_of_each_file() {
    let pool = Pool::new(3, "");
    pool.sh(TREE).ok();
    snapshot(&pool, "create a").ok();
    assert_eq!(snapshot(&pool, "diff a").ok(), "");
    pool.sh(CHANGES).ok();
    pool.sh(r#"touch -r "$S/a/photos/2026/large" empty/moved/large"#)
        .ok();
    let expected = "changed  empty/moved/large\nremoved  fifo\nadded    fifo/\nremoved  link\nadded    new/\nadded    new/file\n\
        changed  photos/\nrenamed  photos/2026/ -> empty/moved/\nchanged  photos/small\nchanged  sparse\nremoved  symlink\nadded    symlink\n";
    assert_eq!(snapshot(&pool, "diff a").ok(), expected);
    snapshot(&pool, "create b").ok();
    pool.sh("rm -r ./*").ok();
    assert_eq!(snapshot(&pool, "diff a b").ok(), expected);
    let json: Value = serde_json::from_str(&snapshot(&pool, "diff a b --json").ok()).unwrap();
    let renamed = serde_json::json!({"change": "renamed", "path": "photos/2026", "new_path": "empty/moved", "is_directory": true});
    assert_eq!(json[7], renamed);
    snapshot(&pool, "diff b a").refused("not older");
}

#[test]
fn each_snapshot_frees_what_the_list_says() {
    let pool = Pool::new(3, "");
    let script = r#"
        for file in both first cloned; do head -c 1M /dev/urandom > $file; done; cp cloned clone
        "$R" snapshot create "$P" a; rm first clone cloned; "$R" snapshot create "$P" b; rm both"#;
    pool.sh(script).ok();
    let freed = || {
        Vec::from_iter(
            list(&pool)
                .iter()
                .map(|it| it["unique_bytes"].as_u64().unwrap() as usize / MIB),
        )
    };
    let kept = || pool.figure("snapshot_bytes") as usize;
    eventually("the files are freed", || kept() == 3 * MIB);
    assert_eq!(freed(), [2, 0]);
    assert!(
        pool.run("status", &[])
            .ok()
            .contains("Snapshots: 2, which alone keep 3.0 MiB")
    );
    snapshot(&pool, "delete a").ok();
    assert_eq!(
        (freed(), kept(), pool.figure("used_bytes") as usize),
        (vec![1], MIB, MIB)
    );
    snapshot(&pool, "delete b").ok();
    assert_eq!(
        (pool.figure("used_bytes"), pool.block_files(0).len()),
        (0, 0)
    );
}

#[test]
fn the_daemon_keeps_to_its_schedule() {
    let pool = Pool::new(3, "");
    pool.run("set", &[&"snapshots=hourly"])
        .refused("hourly:24,daily:14");
    pool.sh(r#"echo kept > file; "$R" set "$P" snapshots=daily:14,hourly:24"#)
        .ok();
    eventually("there is a snapshot", || {
        list(&pool)
            .first()
            .is_some_and(|it| it["scheduled"] == true)
    });
    assert_eq!(
        pool.sh(r#"cat "$S"/auto-2???-??-??-??????/file; "$R" get "$P" snapshots"#)
            .ok(),
        "kept\nsnapshots=hourly:24,daily:14\n"
    );
}

#[test]
#[ignore = "needs root"]
fn other_users_read_what_they_could_and_manage_nothing() {
    let mut pool = Pool::new(3, "");
    pool.unmount();
    pool.mount_with("allow_other");
    pool.sh(r#"echo open > open; echo secret > secret; chmod 600 secret; cp "$R" regenfs; "$R" snapshot create "$P" s; chmod 644 secret; chmod 600 open"#).ok();
    let as_user = |command: &str| {
        pool.sh(&format!(
            "setpriv --reuid 4002 --regid 4002 --clear-groups {command}"
        ))
    };
    assert_eq!(as_user("cat .regenfs/snapshots/s/open").ok(), "open\n");
    assert!(
        as_user("cat .regenfs/snapshots/s/secret")
            .err
            .contains("Permission denied")
    );
    for command in [
        "snapshot create . t",
        "snapshot delete . s",
        "snapshot rollback --force . s",
        "send . s",
    ] {
        as_user(&format!("./regenfs {command}")).refused("permission denied");
    }
}

#[test]
#[ignore = "needs root"]
fn a_pool_that_snapshots_have_filled_says_so_and_recovers() {
    let pool = Pool::on_loop_disks(&[64; 3], "");
    let churn = r#"for round in $(seq 99); do "$R" snapshot create "$P" $round; dd if=/dev/urandom of=file bs=1M count=12 conv=notrunc,fsync; done"#;
    assert!(pool.sh(churn).err.contains("No space left"));
    assert!(
        pool.advice().contains("regenfs snapshot list")
            && pool.log().contains("snapshots alone keep")
    );
    snapshot(&pool, "delete 2").ok();
    pool.sh("dd if=/dev/urandom of=new bs=1M count=10 conv=fsync")
        .ok();
    pool.assert_sound();
}
