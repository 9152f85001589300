//! Bad input to `create` and `mount`: a message that names the cause, and nothing left behind.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{self, Pool, Ran, Scratch, regenfs, run};

fn dirs(scratch: &Scratch, count: usize) -> Vec<PathBuf> {
    (0..count)
        .map(|number| scratch.dir(&format!("d{number}")))
        .collect()
}

fn create(options: &str, dirs: &[PathBuf]) -> Ran {
    Ran::of(
        Command::new(support::program())
            .arg("create")
            .args(options.split_whitespace())
            .args(dirs),
    )
}

fn mount(dirs: &[PathBuf], mountpoint: &PathBuf) -> Ran {
    Ran::of(
        Command::new(support::program())
            .arg("mount")
            .args(dirs)
            .arg(mountpoint),
    )
}

fn are_empty(dirs: &[PathBuf]) -> bool {
    dirs.iter()
        .all(|dir| fs::read_dir(dir).unwrap().next().is_none())
}

#[test]
fn create_refuses_unfit_directories() {
    let scratch = Scratch::new();
    let dirs = dirs(&scratch, 4);
    let with = |last: PathBuf| create("", &[dirs[0].clone(), dirs[1].clone(), last]);
    create("", &dirs[..1]).refused("at least 2");
    with(scratch.path().join("absent")).refused("does not exist");
    std::os::unix::fs::symlink(&dirs[0], scratch.path().join("alias")).unwrap();
    with(scratch.path().join("alias")).refused("given twice");
    with(scratch.path().to_owned()).refused("lies inside");
    // A directory in which not even root can make another.
    with("/proc/sys".into()).refused("cannot use /proc/sys");
    assert!(are_empty(&dirs));

    create("--block-size 64k", &dirs[..3]).ok();
    create("", &[dirs[3].clone(), scratch.dir("d4"), dirs[2].clone()])
        .refused("already belongs to a pool");
    assert!(are_empty(&dirs[3..]));
}

#[test]
fn create_names_the_nearest_parameters_that_work() {
    let scratch = Scratch::new();
    let dirs = dirs(&scratch, 6);
    create("--parity 2 --code pm-rbt", &dirs).refused("nearest that work");
    create("--data 5 --parity 2", &dirs).refused("--data 4 --parity 2");
    create("--parity 6", &dirs).refused("--data 2 --parity 4");
    create("--parity 0", &dirs).refused("nearest");
    create("--parity 18446744073709551615", &dirs).refused("nearest");
    create("--block-size 1G", &dirs).refused("to 64.0 MiB");
    create("--block-size 8X", &dirs).refused("such as 512K");
    assert!(are_empty(&dirs));
}

#[test]
fn paths_may_be_relative_linked_and_spaced_and_other_files_are_left_alone() {
    let scratch = Scratch::new();
    let names = ["my disk/", "./b", "link", "d", "e", "f"];
    for name in "my disk,b,c,d,e,f,the pool,b/lost+found".split(',') {
        scratch.dir(name);
    }
    std::os::unix::fs::symlink("c", scratch.path().join("link")).unwrap();
    let inside = |args: &[&[&str]]| {
        Ran::of(
            Command::new(support::program())
                .current_dir(scratch.path())
                .args(args.concat()),
        )
    };

    let printed = inside(&[&["create", "--block-size", "1MiB"], &names]).ok();
    for fact in [
        "pm-rbt 3+3",
        "usable",
        "any 3 disks",
        "Reed-Solomon reads 3",
        "With --parity 2",
        "/my disk'",
    ] {
        assert!(printed.contains(fact), "no {fact:?} in {printed}");
    }
    inside(&[&["mount"], &names, &["the pool/"]]).ok();
    fs::write(scratch.path().join("the pool/file"), "text").unwrap();
    inside(&[&["unmount", "the pool"]]).ok();
    inside(&[&["status"], &names]).ok();
    assert!(scratch.path().join("b/lost+found").is_dir());
}

#[test]
fn mount_names_what_is_in_its_way() {
    let mut pool = Pool::new(4, "");
    let elsewhere = pool.scratch.dir("elsewhere");
    mount(&pool.disks, &elsewhere)
        .refused(&format!("already mounted at {}", pool.mountpoint.display()));
    pool.unmount();
    mount(&pool.disks, &pool.disks[0].join("inside")).refused("lies inside the disk");
    mount(&pool.disks, &elsewhere.join("absent")).refused("must be an existing directory");
    mount(&pool.disks[..3], &pool.disks[3]).refused("give the mount point last");
    pool.run("status", &[]).refused("no pool is mounted at");
    assert!(
        regenfs(&[&"status", &pool.disks[0]])
            .exits(1)
            .contains("regenfs extract --to")
    );
    mount(&pool.disks[..1], &elsewhere).refused("lacks slots 1, 2, 3");
    mount(&[pool.scratch.dir("blank")], &elsewhere).refused("no pool found");
    regenfs(&[&"mount", &"-onosuch", &pool.disks[0], &elsewhere])
        .refused("unknown mount option 'nosuch'");
    regenfs(&[&"sync", &elsewhere]).refused("no pool is mounted at");
    assert_eq!(pool.scratch.mounts(), [] as [PathBuf; 0]);
}

#[test]
#[ignore = "needs root"]
fn mount_names_a_missing_device_or_fusermount() {
    let scratch = Scratch::new();
    let (dirs, at) = (dirs(&scratch, 3), scratch.dir("pool"));
    create("--block-size 64k", &dirs).ok();
    // A copy that any user may run.
    let program = scratch.path().join("regenfs");
    run("install", &[&support::program(), &program]).ok();
    run("chmod", &[&"755", &scratch.path()]).ok();
    let with_own_dev = |script: &str| {
        let script =
            format!("mount -t tmpfs none /dev && mknod -m 666 /dev/null c 1 3 && {script} \"$@\"");
        run(
            "unshare",
            &[
                &"-m", &"sh", &"-c", &script, &"sh", &program, &"mount", &dirs[0], &dirs[1],
                &dirs[2], &at,
            ],
        )
    };
    with_own_dev("exec").refused("/dev/fuse does not exist");
    with_own_dev("mknod -m 666 /dev/fuse c 10 229 && exec setpriv --reuid 65534 env PATH=/nowhere")
        .refused("fusermount3 is not installed");
}

#[test]
fn a_number_that_is_also_a_directory_names_no_disk() {
    let pool = Pool::new(4, "--data 2 --parity 1");
    pool.scratch.dir("2");
    let mut command = Command::new(support::program());
    command.current_dir(pool.scratch.path());
    Ran::of(command.args(["remove", "pool", "2"])).refused("both a slot and a directory");
}

#[test]
fn output_that_cannot_be_written_is_an_error() {
    let pool = Pool::new(3, "");
    for words in [
        &["status", pool.mountpoint.to_str().unwrap()],
        &["plan", "--disks=4"],
    ] {
        let mut command = Command::new(support::program());
        command.stdout(fs::File::create("/dev/full").unwrap());
        Ran::of(command.args(words)).refused("cannot write the output");
    }
}

#[test]
fn a_read_only_mount_is_not_advised_to_do_what_it_refuses() {
    let mut pool = Pool::new(3, "");
    pool.unmount();
    pool.pull(0);
    pool.mount_with("ro");
    let printed = pool.run("status", &[]).exits(1);
    assert!(
        printed.contains("Next: mount it without -o ro"),
        "{printed}"
    );
}

#[test]
fn a_new_disk_on_the_filesystem_of_another_is_warned_of() {
    let pool = Pool::new(3, "");
    let added = pool.run("add", &[&pool.scratch.dir("new")]);
    assert!(added.err.contains("share one filesystem"), "{added:#?}");
}

#[test]
#[ignore = "needs root"]
fn a_daemon_in_another_network_namespace_is_not_taken_for_dead() {
    let pool = Pool::new(3, "");
    for words in [
        &["unmount"][..],
        &["mount", pool.disks[0].to_str().unwrap()],
    ] {
        let mut command = Command::new("unshare");
        command.args(["--net", &support::program()]);
        Ran::of(command.args(words).arg(&pool.mountpoint)).refused("another network namespace");
    }
    pool.sync();
}
