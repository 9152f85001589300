//! No other process keeps a command waiting for ever, or answers in the daemon's place.

use std::fs;

use super::{Helper, bounded, mount_by, unstopped_threads};
use crate::support::{Pool, Ran, eventually};

/// As the user nobody, listens under the pool's name and those of likely devices.
/// It accepts no connection, and one of its queues is full.
const SQUATTER: &str = r#"
import os, resource, signal, socket, sys
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
os.setuid(65534)
pool = "\0regenfs/pool/" + sys.argv[1]
names = [pool, pool + "/z"] + [f"\0regenfs/device/{os.makedev(0, n)}" for n in range(900)]
held = [socket.socket(socket.AF_UNIX) for _ in names + ["filler"]]
for name, listener in zip(names, held):
    listener.bind(name)
    listener.listen(0 if name.endswith("z") else 100)
held[-1].connect(pool + "/z")
print()
signal.pause()
"#;

#[test]
#[ignore = "needs root"]
fn another_user_who_holds_the_names_blocks_nothing() {
    let mut pool = Pool::new(3, "");
    let id = pool.status()["pool"].as_str().unwrap().to_owned();
    pool.unmount();
    let in_own_network = || {
        // SAFETY: it takes no pointer. It moves only this thread and its children, whose
        // names are then apart from those of all other daemons.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
        // It is dropped here, from where its daemon can be reached.
        let pool = pool;
        let _squatter = Helper::python(SQUATTER, id);
        let by_disks = || Ran::of(bounded(&[], &["status"]).args(&pool.disks)).ok();
        assert!(by_disks().contains("not mounted"));
        mount_by(&[], &pool, "").ok();
        fs::write(pool.path("file"), "kept").unwrap();
        assert!(!by_disks().contains("not mounted"));
        mount_by(&[], &pool, "").refused("already mounted at");
        for command in ["status", "sync", "unmount"] {
            Ran::of(bounded(&[], &[command]).arg(&pool.mountpoint)).ok();
        }
    };
    std::thread::scope(|scope| scope.spawn(in_own_network).join().unwrap());
}

#[test]
fn commands_give_up_on_a_stopped_daemon() {
    let pool = Pool::new(3, "");
    let at = std::slice::from_ref(&pool.mountpoint);
    let all = [&pool.disks[..], at].concat();
    pool.paused(|| {
        let daemon = pool.daemon.as_ref().unwrap();
        eventually("it has stopped", || unstopped_threads(daemon).is_empty());
        std::thread::scope(|scope| {
            for (args, paths) in [
                (&["status", "--prometheus"][..], at),
                (&["status"], &pool.disks),
                (&["sync"], at),
                (&["scrub"], at),
                (&["unmount"], at),
                (&["mount"], &all),
            ] {
                scope.spawn(move || Ran::of(bounded(&[], args).args(paths)).refused("kill -CONT"));
            }
        })
    });
    pool.sync();
}
