//! `send` and `receive`.

use std::fs;

use super::*;
use crate::support::eventually;

/// A pool with the snapshots `a` and `b`, and an empty one of another layout.
fn pools() -> (Pool, Pool) {
    let (from, to) = (Pool::new(3, ""), Pool::new(6, "--parity 2"));
    from.sh(&format!(
        "{TREE}; \"$R\" snapshot create \"$P\" a; {CHANGES}; \"$R\" snapshot create \"$P\" b"
    ))
    .ok();
    (from, to)
}

/// Pipes `regenfs send` with these arguments through a `filter`.
fn transfer(from: &Pool, arguments: &str, filter: &str, to: &Pool) -> Ran {
    let send = format!(
        r#""$R" send '{}' {arguments} 2> /dev/null || true"#,
        from.mountpoint.display()
    );
    to.sh(&format!(
        r#"{{ {send}; }} | {{ {filter} || true; }} | "$R" receive "$P""#
    ))
}

#[test]
fn a_pool_follows_another_whole_and_then_by_changes() {
    let (from, mut to) = pools();
    transfer(&from, "--since a b", "cat", &to).refused("does not have");
    transfer(&from, "a", "cat", &to).ok();
    assert_eq!(contents(&to, "."), contents(&from, "$S/a"));
    transfer(&from, "a", "cat", &to).refused("has that snapshot already");
    transfer(&from, "b", "cat", &to).refused("needs a pool without files");
    to.sh("touch photos/small").ok();
    transfer(&from, "--since a b", "cat", &to).refused("has changed since");
    snapshot(&to, "rollback a --force").ok();
    contents(&to, ".");
    transfer(&from, "--since a b", "head -c 3000", &to).ok();
    assert_eq!(contents(&to, "."), contents(&from, "."));
    to.kill();
    to.mount();
    for dir in [".", "$S/a", "$S/b"] {
        assert_eq!(contents(&to, dir), contents(&from, dir));
    }
    assert_eq!(list(&to)[1]["created"], list(&from)[1]["created"]);
    to.assert_sound();
}

#[test]
fn an_interrupted_transfer_shows_nothing_and_resumes() {
    let (from, mut to) = pools();
    let empty = contents(&to, ".");
    to.run("receive", &[&"--token"]).exits(1);
    transfer(&from, "a", "head -c 2500000", &to).refused("ends early");
    to.kill();
    to.mount();
    assert_eq!((contents(&to, "."), list(&to).len()), (empty, 0));
    assert_eq!(to.status()["receiving"], "a");
    snapshot(&to, "create mine").refused("receive --abort");
    to.assert_sound();
    let token = to.run("receive", &[&"--token"]).ok();
    from.run("send", &[&"b", &"--resume", &token.trim()])
        .refused("no token for this snapshot");
    transfer(
        &from,
        &format!("a --resume {}", token.trim()),
        "head -c 1100000",
        &to,
    )
    .ok();
    assert_eq!(contents(&to, "."), contents(&from, "$S/a"));
    to.assert_sound();
}

#[test]
fn a_change_or_an_abort_gives_a_transfer_up() {
    let (from, to) = pools();
    for ending in [r#""$R" receive --abort "$P""#, "touch mine; rm mine"] {
        transfer(&from, "a", "head -c 2500000", &to).refused("ends early");
        let token = to.run("receive", &[&"--token"]).ok();
        to.sh(ending).ok();
        assert_eq!(
            (to.figure("used_bytes"), &to.status()["receiving"]),
            (0, &Value::Null)
        );
        transfer(&from, &format!("a --resume {}", token.trim()), "cat", &to)
            .refused("has not reached");
    }
    to.assert_sound();
}

#[test]
fn a_running_transfer_keeps_changes_and_other_transfers_out() {
    let (from, to) = pools();
    let gate = to.scratch.path().join("gate");
    let stall = format!(
        "{{ dd bs=1M count=1 iflag=fullblock; until [ -e '{}' ]; do sleep 0.1; done; cat; }}",
        gate.display()
    );
    std::thread::scope(|scope| {
        let running = scope.spawn(|| transfer(&from, "a", &stall, &to));
        eventually("it has begun", || to.status()["receiving"] == "a");
        let (change, rival) = (to.sh("touch mine"), transfer(&from, "b", "cat", &to));
        fs::write(&gate, "").unwrap();
        assert!(change.err.contains("Read-only"), "{change:#?}");
        rival.refused("receiving a snapshot");
        running.join().unwrap().ok();
    });
    to.sh("touch mine").ok();
}

#[test]
fn a_bad_stream_changes_nothing() {
    let (from, to) = pools();
    transfer(&from, "a", "cat", &to).ok();
    let (before, file) = (contents(&to, "."), to.scratch.path().join("stream"));
    from.sh(&format!(
        r#""$R" send --since a "$P" b > '{}'"#,
        file.display()
    ))
    .ok();
    let sound = fs::read(&file).unwrap();
    let with = |at: usize, byte: u8| [&sound[..at], &[sound[at] ^ byte], &sound[at + 1..]].concat();
    for (stream, cause) in [
        (Vec::new(), "ends early"),
        (b"This is no stream at all.".to_vec(), "not a stream"),
        (with(8, 2), "version 3"),
        (with(15, 0x7f), "damaged"),
        (with(sound.len() - 30, 1), "damaged"),
        (sound[..sound.len() - 1].to_vec(), "ends early"),
    ] {
        fs::write(&file, stream).unwrap();
        to.sh(r#""$R" receive "$P" < ../stream"#).refused(cause);
        assert_eq!(contents(&to, "."), before, "{cause}");
    }
    transfer(&from, "--since a b", "cat", &to).ok();
    assert_eq!(contents(&to, "."), contents(&from, "."));
}
