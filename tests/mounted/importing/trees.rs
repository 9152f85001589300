//! What an import keeps, what it leaves, and what it refuses.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::describe;
use crate::support::{LoopDevice, MIB, Pool, Ran, eventually, noise, regenfs, run};

fn shell(dir: &Path, script: &str) {
    Ran::of(Command::new("sh").args(["-ec", script]).current_dir(dir)).ok();
}

fn source(pool: &Pool, name: &str, script: &str) -> PathBuf {
    let dir = pool.scratch.dir(name);
    shell(&dir, script);
    dir
}

#[test]
fn everything_about_a_file_arrives_by_copy_and_by_move() {
    let pool = Pool::new(4, "");
    let dir = source(&pool, "source", "
        mkdir -p a/deep/empty b shut
        echo one > a/one; ln a/one b/two; ln a/one a/deep/three; : > a/nothing; echo x > shut/in
        ln -s ../nowhere a/link; mkfifo b/fifo
        setfattr -n user.rating -v 5 a/one a/deep
        setfacl -m u:1234:rx a/one; setfacl -d -m g:77:rwx b; chmod 2750 b; chmod 4711 a/nothing
        if [ $(id -u) = 0 ]; then chown -h 12:34 a/link a/deep b/fifo; mknod b/null c 1 3; chmod 500 shut; fi");
    fs::write(
        dir.join(OsStr::from_bytes(b"\xff\nname")),
        noise(1, 3 * MIB + 5),
    )
    .unwrap();
    let sparse = File::create(dir.join("sparse")).unwrap();
    sparse
        .write_all_at(b"middle", 20 << 20)
        .and_then(|()| sparse.set_len(40 << 20))
        .unwrap();
    drop(sparse);
    shell(
        &dir,
        "touch -h -d '2001-02-03 04:05:06.789' a/one a/link a/deep a/deep/empty b shut",
    );
    // It must not pass to what is imported.
    shell(
        &pool.mountpoint,
        "mkdir copy move; setfacl -d -m u:99:r copy move",
    );
    let expected = describe(&dir);

    assert!(
        regenfs(&[&"import", &"--dry-run", &pool.path("copy"), &dir])
            .ok()
            .contains("dry run")
    );
    assert!(describe(&pool.path("copy")).is_empty());
    regenfs(&[&"import", &pool.path("copy"), &dir]).ok();
    assert_eq!(
        (describe(&pool.path("copy")), describe(&dir)),
        (expected.clone(), expected.clone())
    );
    assert!(
        regenfs(&[&"import", &pool.path("copy"), &dir])
            .ok()
            .contains("Copied 0 files")
    );

    let ran = regenfs(&[&"import", &"--move", &pool.path("move"), &dir]);
    assert!(
        ran.err
            .contains("SnapRAID protects these disks, it can no longer restore"),
        "{ran:?}"
    );
    ran.ok();
    assert_eq!(describe(&pool.path("move")), expected);
    assert!(describe(&dir).is_empty());
    assert!(pool.path("move/sparse").metadata().unwrap().blocks() <= 16);
    assert!(pool.run("history", &[]).ok().contains("import --move"));
}

#[test]
fn a_clash_is_left_and_a_duplicate_is_not() {
    let pool = Pool::new(3, "");
    let one = source(&pool, "one", "
        mkdir shared; echo 1 > shared/one; echo same > shared/twin; echo aaa > alike; echo a > kind
        mkdir linked; echo a > linked/file; echo old > taken; ln taken taken-too; echo x > snapraid.content
        touch -d 2020-01-01 alike shared/twin");
    let two = source(&pool, "two", "
        mkdir shared kind; echo 2 > shared/two; echo same > shared/twin; echo bbb > alike; echo b > kind/file
        touch -d 2020-01-01 alike shared/twin");
    let outside = pool.scratch.dir("outside");
    symlink(&outside, pool.path("linked")).unwrap();
    fs::write(pool.path("taken"), "mine").unwrap();
    pool.run("import", &[&one]).exits(1);
    let both = format!("{}:{}", one.display(), two.display());
    let report = pool.run("import", &[&"--move", &both]).exits(1);

    let left =
        |dir: &Path| Vec::from_iter(describe(dir).into_keys().map(|it| it.display().to_string()));
    assert_eq!(
        left(&one),
        [
            "linked",
            "linked/file",
            "snapraid.content",
            "taken",
            "taken-too"
        ]
    );
    assert_eq!(left(&pool.path("shared")), ["one", "twin", "two"]);
    assert_eq!(left(&two).len(), 3, "{:?}", left(&two));
    for (path, why) in [
        ("one/taken", "its modification time"),
        ("one/linked/file", "something else"),
        ("two/alike", "its contents"),
    ] {
        let is_told = |line: &str| line.contains(&format!("{path}: left: ")) && line.contains(why);
        assert!(report.lines().any(is_told), "{report}");
    }
    let read = |name: &str| fs::read_to_string(pool.path(name)).unwrap();
    assert_eq!([read("taken"), read("alike")], ["mine", "aaa\n"]);
    assert!(left(&outside).is_empty() && !pool.path("taken-too").exists());
}

#[test]
fn what_the_pools_own_entries_lack_is_not_deleted() {
    let pool = Pool::new(3, "");
    let files = "echo 1 > a; echo 1 > dated; mkdir -m 755 private";
    shell(
        &pool.mountpoint,
        &format!("{files}; echo 1 > b; touch -d 2020-01-01 a b dated"),
    );
    let dir = source(
        &pool,
        "source",
        &format!("{files}; ln a b; touch -d 2020-01-01 a; chmod 700 private"),
    );
    let (before, foreseen) = (
        describe(&dir),
        pool.run("import", &[&"--move", &"--dry-run", &dir])
            .exits(1),
    );
    let report = pool.run("import", &[&"--move", &dir]).exits(1);
    for why in [
        "its hard links",
        "its modification time",
        "private: left: the pool's directory",
    ] {
        assert!(report.contains(why), "{report}");
    }
    assert!(foreseen.contains("its modification time"), "{foreseen}");
    assert_eq!(describe(&dir), before);
}

#[test]
fn a_copy_stays_when_its_source_vanishes() {
    let pool = Pool::new(3, "");
    let dir = source(&pool, "source", "seq 1000 2500 | xargs touch");
    let mut command = Command::new(&pool.program);
    command
        .args(["import", "--move"])
        .args([&pool.mountpoint, &dir]);
    let mut import = command
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    // The first has its name, and waits for the others.
    while !pool.path("1000").exists() {
        assert_eq!(import.try_wait().unwrap(), None);
    }
    let _ = fs::remove_file(dir.join("1000"));
    import.wait().unwrap();
    assert_eq!(describe(&pool.mountpoint).len(), 1501);
}

#[test]
fn a_file_that_changes_or_may_change_is_left() {
    let pool = Pool::new(3, "");
    let dir = source(
        &pool,
        "source",
        "echo 1 > a-changed; echo 2 > b-open; echo 3 > c-plain",
    );
    fs::write(dir.join("d-long"), noise(1, 64 * MIB)).unwrap();
    let mut open = File::options()
        .append(true)
        .open(dir.join("b-open"))
        .unwrap();
    let mut command = Command::new(&pool.program);
    let import = command
        .args(["import", "--move"])
        .args([&pool.mountpoint, &dir])
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    // The first three have been copied, and wait for the end of their batch.
    while !pool.path(".regenfs-import/4").exists() {
        assert!(dir.join("d-long").exists());
    }
    pool.paused(|| fs::write(dir.join("a-changed"), "9\n").unwrap());
    let output = import.wait_with_output().unwrap();
    open.write_all(b"more").unwrap();
    drop(open);
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(
        report.contains("a-changed: left: it was made or changed")
            && report.contains("b-open: left: a program"),
        "{report}"
    );
    assert_eq!(
        (output.status.code(), describe(&pool.mountpoint).len()),
        (Some(1), 2)
    );

    eventually("no child has the file open", || {
        pool.run("import", &[&"--move", &dir]).code == Some(0)
    });
    assert_eq!(
        ["a-changed", "b-open"].map(|it| fs::read_to_string(pool.path(it)).unwrap()),
        ["9\n", "2\nmore"]
    );
}

#[test]
fn an_import_that_makes_no_sense_is_refused() {
    let pool = Pool::new(3, "");
    let dir = source(&pool, "source", "mkdir inner; echo 1 > file");
    pool.run("import", &[&pool.mountpoint])
        .refused("lies in the pool already");
    pool.run("import", &[&pool.root_of(0)])
        .refused("holds blocks of a pool");
    pool.run("import", &[&dir, &dir.join("inner")])
        .refused("lies inside");
    pool.run("import", &[&dir.join("absent")])
        .refused("does not exist");
    regenfs(&[&"import", &dir, &pool.mountpoint]).refused("no pool is mounted at");
    regenfs(&[&"import", &pool.path("absent"), &dir]).refused("make that directory");
    for name in [".regenfs", ".regenfs-import"] {
        let odd = source(&pool, name, &format!("mkdir {name}; touch {name}/file"));
        pool.run("import", &[&odd]).refused("rename");
    }
    pool.pull(0);
    pool.run("import", &[&"--move", &"--dry-run", &dir])
        .refused("survives no further loss");
    pool.run("import", &[&"--move", &dir])
        .refused("survives no further loss");
    assert!(describe(&pool.mountpoint).is_empty() && dir.join("file").exists());
    pool.run("import", &[&dir]).ok();
}

#[test]
#[ignore = "needs root"]
fn a_move_is_read_back_from_the_devices_and_one_too_large_is_not_begun() {
    let pool = Pool::on_loop_disks(&[32; 3], "--parity 1");
    let (small, large) = (pool.scratch.dir("small"), pool.scratch.dir("large"));
    for number in 0..100 {
        fs::write(large.join(number.to_string()), noise(number, MIB)).unwrap();
        fs::write(small.join(number.to_string()), noise(number, 100_000)).unwrap();
    }
    pool.run("import", &[&"--move", &large])
        .refused("too little, and nothing was changed");
    assert_eq!(
        (describe(&large).len(), describe(&pool.mountpoint).len()),
        (100, 0)
    );

    let read = || {
        pool.disks
            .iter()
            .map(|it| LoopDevice::under(it).read_bytes())
            .sum::<u64>()
    };
    let before = read();
    run(
        "mount",
        &[&"-ttmpfs", &"none", &pool.scratch.dir("small/other")],
    )
    .ok();
    assert!(
        pool.run("import", &[&"--move", &small])
            .exits(1)
            .contains("another filesystem")
    );
    assert!(read() - before >= 100 * 100_000);
}
