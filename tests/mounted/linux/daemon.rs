//! The daemon beside its caller, an older system, and its own end.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Stdio};

use rustix::fs::{FlockOperation, flock};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{Helper, bounded, mount_by, unmounted_pool, unstopped_threads};
use crate::support::{Pool, Ran, eventually, run};

/// Runs its arguments with a lock held, and signals and a umask that suit no daemon.
const CARELESS_CALLER: &str = r#"
import fcntl, os, signal, sys
lock = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT, 0o600)
fcntl.flock(lock, fcntl.LOCK_EX)
os.set_inheritable(lock, True)
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
for ignored in signal.SIGCHLD, signal.SIGQUIT:
    signal.signal(ignored, signal.SIG_IGN)
os.umask(0o777)
os.execv(sys.argv[2], sys.argv[2:])
"#;

#[test]
fn the_daemon_keeps_nothing_of_its_caller() {
    let pool = unmounted_pool();
    let lock = pool.scratch.path().join("lock");
    let caller = ["python3", "-c", CARELESS_CALLER, lock.to_str().unwrap()];
    mount_by(&caller, &pool, "").ok();
    let lock = fs::File::open(&lock).unwrap();
    flock(lock, FlockOperation::NonBlockingLockExclusive).unwrap();

    let refusal = mount_by(&[], &pool, "").err;
    let (_, rest) = refusal.split_once("by process ").unwrap();
    let pid = rest.split_once(';').unwrap().0;
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let field = |label| {
        let value = status.lines().find_map(|line| line.strip_prefix(label));
        u64::from_str_radix(value.unwrap().trim(), 16).unwrap()
    };
    let bit = |signal: i32| 1 << (signal - 1);
    assert_eq!(field("SigBlk:") & bit(libc::SIGTERM), 0);
    assert_eq!(
        field("SigIgn:") & (bit(libc::SIGCHLD) | bit(libc::SIGQUIT)),
        0
    );
    assert_eq!(field("Umask:"), 0x22);
    eventually("its output goes nowhere", || {
        let target = |fd| fs::read_link(format!("/proc/{pid}/fd/{fd}")).unwrap();
        (0..3).all(|fd| target(fd) == Path::new("/dev/null"))
    });
}

/// `realpath` as glibc had it until 2.33: it asks for the attributes of what it resolves.
const OLD_REALPATH: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
char *realpath(const char *path, char *into) {
    char *(*real)(const char *, char *) = dlsym(RTLD_NEXT, "realpath");
    struct stat found;
    return lstat(path, &found) ? 0 : real(path, into ? into : malloc(4096));
}
"#;

/// Aborts the mounts of a test that fails, so that nothing stays stuck in them.
struct Forced<'a>(&'a Pool);

impl Drop for Forced<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for mount in self.0.scratch.mounts() {
                run("umount", &[&"-icfl", &mount]);
            }
        }
    }
}

#[test]
fn a_pool_mounts_where_realpath_asks_for_attributes() {
    let pool = unmounted_pool();
    let _forced = Forced(&pool);
    let [source, library] = ["old.c", "old.so"].map(|name| pool.scratch.path().join(name));
    fs::write(&source, OLD_REALPATH).unwrap();
    run(
        "cc",
        &[&"-shared", &"-fPIC", &"-o", &library, &source, &"-ldl"],
    )
    .ok();
    let preload = format!("LD_PRELOAD={}", library.display());
    mount_by(&["env", &preload], &pool, "").ok();
    pool.sync();
}

#[test]
fn an_older_kernel_has_every_open_answered() {
    let pool = unmounted_pool();
    let log = pool.scratch.path().join("log");
    let mut command = bounded(&["setarch", "--uname-2.6"], &["mount", "--foreground"]);
    command.args(&pool.disks).arg(&pool.mountpoint);
    command.env("RUST_LOG", "fuser=debug").stdin(Stdio::null());
    let daemon = command.stderr(fs::File::create(log).unwrap()).spawn();
    let _daemon = Helper(daemon.unwrap());
    eventually("it is mounted", || !pool.scratch.mounts().is_empty());
    for _ in 0..3 {
        fs::write(pool.path("file"), "kept").unwrap();
        assert_eq!(fs::read(pool.path("file")).unwrap(), b"kept");
    }
    pool.run("unmount", &[]).ok();
    assert!(pool.log().matches(" OPEN ").count() >= 6);
}

/// Keeps dirtying a mapped hole and asking for data, for which the daemon has the pages sent.
const SEEKER: &str = r#"
import mmap, os, sys
file, size = os.open(sys.argv[1], os.O_RDWR | os.O_CREAT), 1 << 20
print()
try:
    while True:
        os.ftruncate(file, 0)
        os.ftruncate(file, size)
        with mmap.mmap(file, size) as mapping:
            mapping[::4096] = b"x" * (size // 4096)
            os.lseek(file, 0, os.SEEK_DATA)
finally:
    os._exit(0)
"#;

/// Stops the daemon, and leaves it so if it was waiting for pages. The thread that
/// waits cannot stop, as those that would take the pages have.
fn is_caught_waiting(daemon: &Child) -> bool {
    let awake = || unstopped_threads(daemon);
    let waits = |stat: &String| stat.contains("(evict) D ");
    kill_process(Pid::from_child(daemon), Signal::STOP).unwrap();
    eventually("it has stopped", || awake().iter().all(waits));
    awake().iter().any(waits) || {
        kill_process(Pid::from_child(daemon), Signal::CONT).unwrap();
        false
    }
}

#[test]
#[ignore = "needs root"]
fn a_daemon_that_was_killed_while_it_waited_for_pages_is_cleared() {
    for command in ["mount", "unmount"] {
        let mut pool = Pool::new(3, "");
        fs::write(pool.path("file"), "kept").unwrap();
        pool.sync();
        let _seeker = Helper::python(SEEKER, pool.path("mapped"));
        let mut daemon = Helper(pool.daemon.take().unwrap());
        let _forced = Forced(&pool);
        eventually("it waits for pages", || is_caught_waiting(&daemon.0));
        daemon.0.kill().unwrap();
        if command == "unmount" {
            Ran::of(bounded(&[], &[command]).arg(&pool.mountpoint)).ok();
            assert!(pool.scratch.mounts().is_empty());
        }
        mount_by(&[], &pool, "").ok();
        eventually("it has ended", || daemon.0.try_wait().unwrap().is_some());
        assert_eq!(fs::read(pool.path("file")).unwrap(), b"kept");
    }
}

#[test]
fn a_long_deletion_is_left_to_the_next_mount() {
    let mut pool = Pool::new(3, "");
    let file = fs::File::create(pool.path("file")).unwrap();
    (0..8000).for_each(|piece| file.write_all_at(b"x", 2 * piece).unwrap());
    fs::remove_file(pool.path("file")).unwrap();
    let daemon = pool.daemon.as_mut().unwrap();
    kill_process(Pid::from_child(daemon), Signal::TERM).unwrap();
    assert!(daemon.wait().unwrap().success());
    pool.daemon = None;
    drop(file);

    let status = Ran::of(bounded(&[], &["status", "--json"]).args(&pool.disks)).ok();
    let status: Value = serde_json::from_str(&status).unwrap();
    assert!(status["used_bytes"].as_u64().unwrap() > 0, "{status}");
    pool.mount();
    eventually("it is deleted", || pool.status()["used_bytes"] == 0);
}
