//! Disks on other machines: SSHFS, joined to an SFTP server by pipes that count bytes.

use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rustix::process::{Pid, Signal};

use crate::support::{self, MIB, Pool, Ran, Scratch, eventually, noise, regenfs};

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// A process that ends with the test.
struct Owned(Child);

impl Drop for Owned {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

struct Connection {
    server: Owned,
    _sshfs: Owned,
    /// In both directions, protocol included.
    bytes: Arc<AtomicU64>,
}

fn relay(
    mut from: impl Read + Send + 'static,
    mut to: impl Write + Send + 'static,
    bytes: Arc<AtomicU64>,
) {
    std::thread::spawn(move || {
        let mut chunk = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut chunk)
            && to.write_all(&chunk[..count]).is_ok()
        {
            bytes.fetch_add(count as u64, SeqCst);
        }
    });
}

impl Connection {
    fn open(scratch: &Scratch, far: &Path, near: &PathBuf) -> Connection {
        Connection::to("", scratch, far, near)
    }

    /// The name of the host only shows in the table of mounts.
    fn to(host: &str, scratch: &Scratch, far: &Path, near: &PathBuf) -> Connection {
        let start = |command: &mut Command| {
            let piped = command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null());
            Owned(
                piped
                    .spawn()
                    .expect("sshfs and openssh-sftp-server are installed"),
            )
        };
        let mut server = start(&mut Command::new(SFTP_SERVER));
        let source = format!("{host}:{}", far.display());
        let mut sshfs = start(
            Command::new("sshfs")
                .args(["-f", "-opassive", &source])
                .arg(near),
        );
        let bytes = Arc::new(AtomicU64::new(0));
        relay(
            server.0.stdout.take().unwrap(),
            sshfs.0.stdin.take().unwrap(),
            bytes.clone(),
        );
        relay(
            sshfs.0.stdout.take().unwrap(),
            server.0.stdin.take().unwrap(),
            bytes.clone(),
        );
        eventually("sshfs has mounted", || scratch.mounts().contains(near));
        Connection {
            server,
            _sshfs: sshfs,
            bytes,
        }
    }

    fn signal(&self, signal: Signal) {
        rustix::process::kill_process(Pid::from_child(&self.server.0), signal).unwrap();
    }
}

fn far(scratch: &Scratch, slot: usize) -> PathBuf {
    scratch.path().join(format!("far{slot}"))
}

/// Mounts the far directories as `host` sees them.
fn connect(scratch: &Scratch, host: &str, disks: usize) -> (Vec<PathBuf>, Vec<Connection>) {
    let one = |slot| {
        let near = scratch.dir(&format!("{host}{slot}"));
        fs::create_dir_all(far(scratch, slot)).unwrap();
        let connection = Connection::open(scratch, &far(scratch, slot), &near);
        (near, connection)
    };
    (0..disks).map(one).unzip()
}

fn remote_pool(disks: usize, options: &str) -> (Pool, Vec<Connection>) {
    let scratch = Scratch::new();
    let (dirs, connections) = connect(&scratch, "near", disks);
    (Pool::on(scratch, dirs, options), connections)
}

fn traffic(connections: &[Connection]) -> u64 {
    connections.iter().map(|it| it.bytes.load(SeqCst)).sum()
}

#[test]
#[ignore = "needs root and sshfs"]
fn a_dropped_connection_loses_nothing_and_the_rebuild_stays_near_the_bound() {
    /// A third of each of five helpers, for each byte of a data disk. Reed-Solomon reads 3.
    const BOUND: f64 = 5.0 / 3.0;
    let (mut pool, connections) = remote_pool(6, "--code pm-rbt");
    let content = noise(1, 48 * MIB);
    let mut file = fs::File::create(pool.path("file")).unwrap();
    let (first, rest) = content.split_at(30 * MIB);
    file.write_all(first).unwrap();
    eventually("a stripe is on its way", || {
        traffic(&connections[..1]) > 6 * MIB as u64
    });
    connections[0].signal(Signal::KILL);
    file.write_all(rest).and_then(|()| file.sync_all()).unwrap();
    drop(file);
    pool.sync();
    assert_eq!(pool.status()["disks"][0]["state"], "missing");
    pool.remount();

    pool.disks[0] = pool.scratch.dir("new");
    let _new = Connection::open(&pool.scratch, &pool.scratch.dir("far-new"), &pool.disks[0]);
    let before = traffic(&connections);
    pool.run("replace", &[&"0", &pool.disks[0]]).ok();
    let moved = traffic(&connections) - before;
    let rebuilt: u64 = pool
        .block_files(0)
        .iter()
        .map(|file| file.metadata().unwrap().len())
        .sum();
    let ratio = moved as f64 / rebuilt as f64;
    println!(
        "the helpers' connections moved {moved} bytes to rebuild {rebuilt}: {ratio:.3} per byte"
    );
    assert!(rebuilt >= 16 * MIB as u64 && (0.99 * BOUND..=1.2 * BOUND).contains(&ratio));

    // The new disk must carry its share.
    connections[1..4]
        .iter()
        .for_each(|it| it.signal(Signal::KILL));
    assert!(fs::read(pool.path("file")).unwrap() == content);
}

#[test]
#[ignore = "needs root and sshfs"]
fn a_silent_connection_holds_up_no_other_and_a_new_one_catches_up() {
    let (mut pool, mut connections) = remote_pool(4, "--block-size 1M");
    let before: Vec<_> = connections.iter().map(|it| it.bytes.load(SeqCst)).collect();
    connections[0].signal(Signal::STOP);
    fs::write(pool.path("file"), noise(2, 4 * MIB)).unwrap();
    eventually("the others have their blocks", || {
        (1..4).all(|slot| connections[slot].bytes.load(SeqCst) >= before[slot] + MIB as u64)
    });
    // Had the disks been written one by one, the first would have had to be given up.
    assert_eq!(pool.status()["disks"][0]["state"], "ok");

    connections[0].signal(Signal::KILL);
    pool.sync();
    eventually("sshfs has given up", || {
        !pool.scratch.mounts().contains(&pool.disks[0])
    });
    assert_eq!(fs::read_dir(&pool.disks[0]).unwrap().count(), 0);
    connections[0] = Connection::open(&pool.scratch, &far(&pool.scratch, 0), &pool.disks[0]);
    pool.wait_until_healthy();
    pool.remount();
    assert!(pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"));
    assert!(fs::read(pool.path("file")).unwrap() == noise(2, 4 * MIB));
}

#[test]
#[ignore = "needs root and sshfs"]
fn three_hosts_with_two_disks_each_survive_a_host_as_status_has_said() {
    let scratch = Scratch::new();
    let open = |slot: usize| {
        let (near, far) = (
            scratch.dir(&format!("near{slot}")),
            scratch.dir(&format!("far{slot}")),
        );
        let connection = Connection::to(&format!("ann@nas{}", slot / 2), &scratch, &far, &near);
        (near, connection)
    };
    let (disks, connections): (Vec<_>, Vec<_>) = (0..6).map(open).unzip();
    let mut pool = Pool::on(scratch, disks, "--parity 2 --block-size 512K");
    save(pool.path("before"), &noise(1, 9 * MIB)).unwrap();
    let said = pool.run("status", &[]).ok();
    assert!(
        said.contains("It survives the loss of any 1 host: nas0 has slots 0, 1; nas1 has"),
        "{said}"
    );

    connections[..2]
        .iter()
        .for_each(|it| it.signal(Signal::KILL));
    save(pool.path("after"), &noise(2, 9 * MIB)).unwrap();
    pool.remount();
    assert!(fs::read(pool.path("before")).unwrap() == noise(1, 9 * MIB));
    assert!(fs::read(pool.path("after")).unwrap() == noise(2, 9 * MIB));
    let said = pool.run("status", &[]).exits(1);
    assert!(
        said.contains("may not survive the loss of a whole host")
            && said.contains("Slot 1 was last seen on ann@nas0:"),
        "{said}"
    );
}

fn save(path: PathBuf, bytes: &[u8]) -> std::io::Result<()> {
    let mut file = fs::File::create(path)?;
    file.write_all(bytes).and_then(|()| file.sync_all())
}

#[test]
#[ignore = "needs root and sshfs"]
fn two_hosts_never_write_one_pool() {
    let (mut pool, _connections) = remote_pool(4, "--block-size 64k");
    save(pool.path("before"), &noise(3, MIB)).unwrap();
    let (dirs, _theirs) = connect(&pool.scratch, "other", 4);
    let there = pool.scratch.dir("there");
    let other_host = |options: &str| {
        let mut command = Command::new("unshare");
        let script = r#"echo other > /proc/sys/kernel/hostname && exec "$@""#;
        command.args([
            "--uts",
            "--net",
            "sh",
            "-c",
            script,
            "sh",
            &support::program(),
        ]);
        command
            .args(["mount", "--foreground", "-o", options])
            .args(&dirs)
            .arg(&there);
        command
    };
    Ran::of(&mut other_host("rw")).refused("the pool is mounted on host");

    let mut rival = Owned(
        other_host("takeover")
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("the other host has mounted", || {
        there.join("before").exists()
    });
    save(there.join("theirs"), &noise(4, MIB)).unwrap();
    assert!(save(pool.path("ours"), &noise(5, MIB)).is_err());
    let status = pool.status();
    assert!(
        status["read_only"]
            .to_string()
            .contains("mounted elsewhere"),
        "{status}"
    );
    pool.run("unmount", &[]);
    pool.daemon.take().unwrap().wait().unwrap();
    // The other host dies, so that only what is on the disks counts.
    rival.0.kill().and_then(|()| rival.0.wait()).unwrap();

    pool.mount_with("takeover");
    assert!(fs::read(pool.path("before")).unwrap() == noise(3, MIB));
    assert!(fs::read(pool.path("theirs")).unwrap() == noise(4, MIB));
    assert!(!pool.path("ours").exists());
    assert!(pool.run("scrub", &[]).ok().contains(" 0 repaired, 0 not"));

    // After a clean unmount, any host is welcome.
    pool.unmount();
    let _welcome = Owned(other_host("rw").stderr(Stdio::null()).spawn().unwrap());
    eventually("the other host has mounted", || {
        there.join("theirs").exists() && save(there.join("more"), b"").is_ok()
    });
}

#[test]
#[ignore = "needs root and sshfs"]
fn a_silent_connection_does_not_block_a_boot() {
    let (mut pool, connections) = remote_pool(4, "--block-size 64k");
    save(pool.path("file"), b"kept").unwrap();
    pool.unmount();
    connections[0].signal(Signal::STOP);
    let disks = pool.scratch.path().join("near*");
    let mounted = regenfs(&[&"mount-helper", &disks, &pool.mountpoint, &"-owait=1"]);
    assert!(mounted.err.contains("The pool is degraded"), "{mounted:?}");
    assert_eq!(fs::read(pool.path("file")).unwrap(), b"kept");
    connections[0].signal(Signal::CONT);
    pool.wait_until_healthy();
    pool.run("unmount", &[]).ok();
}

#[test]
#[ignore = "needs root and sshfs"]
fn the_reserve_takes_room_on_the_far_side() {
    use std::os::unix::fs::MetadataExt;
    let (mut pool, _connections) = remote_pool(3, "--block-size 256K");
    let reserve = far(&pool.scratch, 0)
        .join(pool.root_of(0).file_name().unwrap())
        .join("reserve");
    let is_real = || {
        reserve
            .metadata()
            .is_ok_and(|it| it.blocks() * 512 >= it.len().max(1))
    };
    assert!(is_real());

    // As an earlier release left it.
    pool.unmount();
    let (len, file) = (
        reserve.metadata().unwrap().len(),
        fs::File::create(&reserve).unwrap(),
    );
    file.set_len(len).unwrap();
    assert!(!is_real());
    pool.mount();
    assert!(is_real());
}

#[test]
#[ignore = "needs root and sshfs"]
fn mounts_of_one_export_are_named_as_sharing_it() {
    let scratch = Scratch::new();
    let (export, mut connections) = (scratch.dir("export"), Vec::new());
    let mut through_its_own_mount = |slot| {
        let near = scratch.dir(&format!("near{slot}"));
        connections.push(Connection::open(&scratch, &export, &near));
        scratch.dir(&format!("near{slot}/disk{slot}"))
    };
    let disks = (0..3).map(&mut through_its_own_mount).collect();
    let warnings = Pool::on(scratch, disks, "--block-size 256K").status()["warnings"].to_string();
    assert!(
        warnings.contains("disk2 share one filesystem"),
        "{warnings}"
    );
}

#[test]
fn a_move_from_another_view_of_the_pool_is_refused() {
    let pool = Pool::new(3, "");
    fs::write(pool.path("photo"), "only copy").unwrap();
    // SFTP has whole seconds.
    let file = fs::File::open(pool.path("photo")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    let view = pool.scratch.dir("view");
    let _connection = Connection::open(&pool.scratch, &pool.mountpoint, &view);
    pool.run("import", &[&"--move", &view])
        .refused("the pool itself");
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 1);
    assert_eq!(fs::read(pool.path("photo")).unwrap(), b"only copy");
}
