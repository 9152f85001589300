//! Going back to a snapshot.

use std::fs::File;

use super::*;
use crate::support::eventually;

#[test]
fn the_kernel_shows_nothing_of_what_was_dropped() {
    let mut pool = Pool::new(3, "");
    pool.sh(TREE).ok();
    let before = contents(&pool, ".");
    snapshot(&pool, "create a").ok();
    snapshot(&pool, "rollback a").ok();
    pool.sh(CHANGES).ok();
    snapshot(&pool, "rollback a").refused("would drop all changes since");
    snapshot(&pool, "create b").ok();
    // The kernel now has every name, attribute and page, and knows which names are gone.
    assert_eq!(contents(&pool, "."), contents(&pool, "$S/b"));
    pool.sh("[ ! -e link ] && [ ! -e photos/2026 ]").ok();
    snapshot(&pool, "rollback a").refused("would drop 1 later snapshot and all changes since");
    snapshot(&pool, "rollback a --force").ok();
    assert_eq!(contents(&pool, "."), before);
    pool.sh(r#"[ ! -e new ] && [ ! -e empty/moved ] && [ ! -e "$S/b" ]"#)
        .ok();
    assert_eq!(pool.figure("snapshot_bytes"), 0);
    pool.sh(CHANGES).ok();
    let after = contents(&pool, ".");
    pool.remount();
    assert_eq!(
        [contents(&pool, "."), contents(&pool, "$S/a")],
        [after, before]
    );
    pool.assert_sound();
}

#[test]
fn bytes_come_back_whose_name_size_and_time_never_changed() {
    let pool = Pool::new(3, "");
    let write = |text| format!("echo {text} 1<> file; touch -d @1 file; cat file");
    pool.sh(&write("old")).ok();
    snapshot(&pool, "create a").ok();
    assert_eq!(pool.sh(&write("new")).ok().trim(), "new");
    snapshot(&pool, "rollback a --force").ok();
    assert_eq!(pool.sh("cat file").ok().trim(), "old");
}

#[test]
fn it_is_refused_while_a_file_is_open_or_mapped() {
    let pool = Pool::new(3, "");
    pool.sh(r#"echo old > file; "$R" snapshot create "$P" a; echo new > file"#)
        .ok();
    let file = File::open(pool.path("file")).unwrap();
    let holder = format!("({})", std::process::id());
    snapshot(&pool, "rollback a --force").refused(&holder);
    // SAFETY: the mapping is never read.
    let mapping = unsafe { memmap2::Mmap::map(&file) }.unwrap();
    drop(file);
    snapshot(&pool, "rollback a --force").refused(&holder);
    drop(mapping);
    let _in_the_snapshot = File::open(pool.path(".regenfs/snapshots/a/file")).unwrap();
    // A child that another thread is starting holds copies of files that are closed here.
    eventually("no file is open", || {
        snapshot(&pool, "rollback a --force").code == Some(0)
    });
    assert_eq!(pool.sh("cat file").ok(), "old\n");
}

#[test]
fn it_is_refused_while_a_shell_sits_in_a_deleted_directory() {
    let pool = Pool::new(3, "");
    pool.sh(r#"mkdir dir; touch dir/file; "$R" snapshot create "$P" a"#)
        .ok();
    pool.sh(r#"cd dir; rm -r "$P/dir"; "$R" snapshot rollback --force "$P" a"#)
        .refused("has been deleted");
    snapshot(&pool, "rollback a --force").ok();
    assert_eq!(pool.sh("ls dir").ok(), "file\n");
}
