//! `cp`, and any other `copy_file_range` within a pool.

use super::*;
use crate::support::MIB;

#[test]
fn a_copy_shares_its_bytes_and_then_goes_its_own_way() {
    let mut pool = Pool::new(4, "--parity 2");
    let outside = pool.scratch.dir("outside");
    pool.sh(r#"head -c 20M /dev/urandom > a; cp a "$P/../outside"; cp a b; cp b c"#)
        .ok();
    assert_eq!(pool.figure("used_bytes") as usize, 20 * MIB);
    pool.remount();
    pool.sh("cmp a b; cmp a c").ok();
    let change =
        "printf one | dd of=a bs=1 seek=5000000 conv=notrunc; truncate -s 7M b; printf two >> b";
    pool.sh(&format!(
        "cd {}; cp a b; cp a c; {change}; cd \"$P\"; {change}; rm c ../outside/c",
        outside.display()
    ))
    .ok();
    pool.sync();
    pool.kill();
    pool.pull(0);
    pool.mount();
    pool.sh("diff -r . ../outside; rm a").ok();
    crate::support::eventually("what only one had is freed", || {
        pool.figure("used_bytes") as usize == 7 * MIB + 3
    });
    pool.plug(0);
    pool.wait_until_healthy();
    pool.sh("cmp b ../outside/b").ok();
    pool.assert_sound();
}
