//! Mount options, and mounts that are built on a pool.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use rustix::fs::StatVfsMountFlags as Flags;
use rustix::io::Errno;

use super::{Helper, bounded, mount_by, unmounted_pool};
use crate::posix::system::{User, chmod, fails, set_xattr, stat, xattrs};
use crate::support::{Pool, Ran, run};

fn mount_helper(pool: &Pool, source: &str, options: &str) -> Ran {
    Ran::of(bounded(&[], &["mount-helper", "-o", options, source]).arg(&pool.mountpoint))
}

fn flags(pool: &Pool) -> Flags {
    let all = rustix::fs::statvfs(&pool.mountpoint).unwrap().f_flag;
    all & (Flags::RDONLY | Flags::NOSUID | Flags::NODEV | Flags::NOEXEC)
}

#[test]
fn a_source_may_name_its_type_and_common_options_are_taken() {
    let pool = unmounted_pool();
    let source = format!("regenfs:{}/disk*", pool.scratch.path().display());
    mount_helper(&pool, &source, "strictatime,iversion,silent,acl").ok();
    let labelled = r#"context="system_u:object_r:tmp_t:s0:c1,c2",nofail"#;
    Ran::of(&mut bounded(
        &[],
        &["mount-helper", "-f", "-o", labelled, &source, "/"],
    ))
    .ok();
    mount_helper(&pool, &source, "allow_idmap").refused("needs allow_other");
    pool.sync();
}

#[test]
#[ignore = "needs root"]
fn a_remount_changes_what_it_names_and_saves_everything() {
    let mut pool = unmounted_pool();
    pool.mount_with("allow_suid,allow_dev");
    assert_eq!(flags(&pool), Flags::empty());
    let remount = |options: &str| mount_helper(&pool, "regenfs", &format!("remount,{options}"));
    let writer = Helper::python(
        "import signal, sys; file = open(sys.argv[1], 'w'); print(); signal.pause()",
        pool.path("open"),
    );
    remount("ro").refused("open for writing");
    drop(writer);
    remount("ro,nodev,user_id=0,group_id=0").ok();
    assert_eq!(flags(&pool), Flags::RDONLY | Flags::NODEV);
    fails(fs::create_dir(pool.path("dir")), Errno::ROFS);
    remount("rw,allow_other").refused("to change allow_other");
    remount("rw,noexec").ok();
    assert_eq!(flags(&pool), Flags::NODEV | Flags::NOEXEC);

    fs::create_dir(pool.path("dir")).unwrap();
    mount_by(&[], &pool, "remount,ro").ok();
    pool.kill();
    pool.mount();
    assert!(pool.path("dir").is_dir());
}

#[test]
#[ignore = "needs root"]
fn with_nosymfollow_links_are_read_but_not_followed() {
    let mut pool = unmounted_pool();
    pool.mount_with("nosymfollow");
    assert_eq!(flags(&pool), Flags::NOSUID | Flags::NODEV);
    symlink("/", pool.path("link")).unwrap();
    assert!(pool.path("link").read_link().unwrap().has_root());
    fails(pool.path("link").metadata(), Errno::LOOP);
}

#[test]
#[ignore = "needs root"]
fn a_pool_can_be_the_upper_layer_of_an_overlay() {
    let pool = Pool::new(3, "");
    let (lower, merged) = (pool.scratch.dir("lower"), pool.scratch.dir("merged"));
    fs::write(lower.join("old"), "kept").unwrap();
    let [upper, work] = ["upper", "work"].map(|name| pool.path(name));
    run("mkdir", &[&upper, &work]).ok();
    let [below, above, work] = [&lower, &upper, &work].map(|dir| dir.display());
    let layers = format!("-olowerdir={below},upperdir={above},workdir={work}");
    run("mount", &[&"-toverlay", &layers, &"overlay", &merged]).ok();
    fs::rename(merged.join("old"), merged.join("new")).unwrap();
    assert!(!merged.join("old").exists());
    assert_eq!(fs::read(upper.join("new")).unwrap(), b"kept");
}

/// Mounts `pool` at `mapped`, with the ids on disk shown 5000 higher.
const IDMAP: &str = r#"
import ctypes, os, signal, struct, sys
libc, top = ctypes.CDLL(None, use_errno=True), os.fsencode(sys.argv[1])
def call(*args):
    result = libc.syscall(*(ctypes.c_long(it) if type(it) is int else it for it in args))
    assert result >= 0, os.strerror(ctypes.get_errno())
    return result
wait, tell = os.pipe()
child = os.fork()
if not child:
    libc.unshare(0x10000000)
    os.write(tell, b"x")
    signal.pause()
try:
    os.read(wait, 1)
    for ids in "uid_map", "gid_map":
        with open(f"/proc/{child}/{ids}", "w") as file:
            file.write("0 5000 1000")
    users = os.open(f"/proc/{child}/ns/user", os.O_RDONLY)
finally:
    os.kill(child, signal.SIGKILL)
    os.wait()
OPEN_TREE, MOVE_MOUNT, MOUNT_SETATTR = 428, 429, 442
tree = call(OPEN_TREE, -100, top + b"/pool", 1)
call(MOUNT_SETATTR, tree, b"", 0x1000, struct.pack("4Q", 0x100000, 0, 0, users), 32)
call(MOVE_MOUNT, tree, b"", -100, top + b"/mapped", 4)
"#;

#[test]
#[ignore = "needs root"]
fn an_idmapped_mount_shifts_the_owners() {
    let mut pool = unmounted_pool();
    pool.mount_with("allow_other,allow_idmap");
    let mapped = pool.scratch.dir("mapped");
    chmod(pool.scratch.path(), 0o755);
    chmod(&pool.mountpoint, 0o777);
    run("python3", &[&"-c", &IDMAP, &pool.scratch.path()]).ok();
    let user = User {
        id: 5007,
        groups: &[],
        umask: 0o022,
    };
    user.does(|| fs::write(mapped.join("file"), "kept").unwrap());
    let owners = [&mapped, &pool.mountpoint].map(|top| stat(&top.join("file")).uid());
    assert_eq!(owners, [5007, 7]);

    // The kernel no longer says who asks.
    set_xattr(&pool.path("file"), "trusted.a", b"").unwrap();
    assert_eq!(xattrs(&pool.path("file")).len(), 1);
    assert!(user.does(|| xattrs(&pool.path("file"))).is_empty());
}

#[test]
fn the_writeback_cache_gathers_appends_and_keeps_what_was_synced() {
    let mut pool = Pool::new(3, "");
    pool.unmount();
    pool.mount_with("writeback_cache");
    let script = r#"seq 100000 > ../plain; dd if=../plain of=log bs=100 oflag=append conv=notrunc,fsync status=none
        touch -d @1700000000 log; "$R" snapshot create "$P" one"#;
    pool.sh(script).ok();
    let writes = pool.status()["traffic"]["write"]["requests"]
        .as_u64()
        .unwrap();
    assert!((1..100).contains(&writes), "{writes}");
    pool.sh(r#""$R" snapshot rollback "$P" one"#)
        .refused("writeback_cache");
    pool.sh(r#""$R" receive "$P" < ../plain"#)
        .refused("writeback_cache");
    pool.kill();
    pool.mount();
    assert_eq!(
        pool.sh(r#"cmp log ../plain; cmp log "$S"/one/log; stat -c %Y log"#)
            .ok(),
        "1700000000\n"
    );
}

#[test]
#[ignore = "needs root"]
fn with_the_writeback_cache_a_writer_learns_of_each_refusal() {
    let mut pool = Pool::on_loop_disks(&[32; 3], "");
    pool.unmount();
    pool.mount_with("writeback_cache");
    pool.sh("head -c 70M /dev/urandom > ../film").ok();
    // `mv` sets the times before it closes the file, and forgives an error there.
    pool.sh("mv ../film film || exit 2")
        .refused("No space left");
    assert!(pool.scratch.path().join("film").exists());
    // Those who open the file later have lost nothing.
    pool.sh(": > film; cat film; echo again >> film").ok();
    let appends = "echo a > log; chattr +a log; echo b >> log; echo c 1<> log || exit 2";
    pool.sh(appends).refused("not permitted");
    pool.remount();
    assert_eq!(pool.sh("cat log film").ok(), "a\nb\nagain\n");
}
