//! Encrypted pools on real mounts.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{
    LoopDevice, MIB, Pool, Ran, Scratch, on_a_terminal, program, prose, regenfs, run,
};

fn key_file(pool: &Pool, name: &str) -> PathBuf {
    let path = pool.scratch.path().join(name);
    fs::write(&path, name).unwrap();
    path
}

fn key(pool: &Pool, verb: &str, args: &[&dyn AsRef<std::ffi::OsStr>]) -> Ran {
    regenfs(&[&[&"key" as &dyn AsRef<_>, &verb, &pool.mountpoint], args].concat())
}

/// A mount in the background.
fn mount(pool: &Pool, key: Option<&Path>) -> Command {
    let mut command = Command::new(program());
    command
        .arg("mount")
        .args(key.map(|it| format!("-okeyfile={}", it.display())));
    command.args(&pool.disks).arg(&pool.mountpoint);
    command
}

/// Whether the key opens one disk by itself.
fn opens(disk: &Path, key: &Path) -> bool {
    let ran = regenfs(&[&"extract", &"--list", &"--key-file", &key, &disk]);
    assert_eq!(
        ran.code == Some(2),
        ran.err.contains("wrong key"),
        "{ran:?}"
    );
    ran.code != Some(2)
}

/// Writes, small fsyncs, attributes, a snapshot, deletes, a fast disk, a crash and a rebuild. Returns
/// how many of the raw images then show a word that is in every name and line.
fn images_that_tell(options: &str) -> usize {
    let mut pool = Pool::on_loop_disks(&[48; 4], &format!("--parity 2 --block-size 1M {options}"));
    let fast = pool.scratch.loop_disk("fast", 48);
    pool.run("add", &[&"--fast", &fast]).ok();
    fs::write(pool.path("confidential-large"), prose(0, 9 * MIB)).unwrap();
    pool.sh(r#"
        mkdir confidential-dir; "$R" set confidential-dir layout=whole; cp --reflink=never confidential-large confidential-dir
        for n in $(seq 40); do echo "confidential line $n" | dd of=confidential-$n conv=fsync status=none; done
        ln -s confidential-target link; setfattr -n user.confidential -v confidential-value confidential-1
        "$R" snapshot create "$P" confidential-snapshot; rm confidential-2?; "$R" arrange "$P"
        echo confidential tail | dd of=tail conv=fsync status=none"#).ok();
    pool.kill();
    pool.mount();
    pool.rebuild_on_a_new_disk(0, 48);
    pool.sh("cmp confidential-large confidential-dir/confidential-large; grep -q tail tail")
        .ok();
    pool.assert_sound();
    pool.unmount();
    (pool.disks.iter().chain([&fast])).for_each(|it| LoopDevice::under(it).unmount());
    let count = r#"for image in "$1"/*.img; do grep -qa confidential "$image" && echo; done; true"#;
    run("sh", &[&"-c", &count, &"sh", &pool.scratch.path()])
        .ok()
        .lines()
        .count()
}

#[test]
#[ignore = "needs root"]
fn no_name_and_no_line_is_in_any_raw_image() {
    assert_eq!(
        [images_that_tell(""), images_that_tell("--encrypt")],
        [6, 0]
    );
}

#[test]
fn a_wrong_or_missing_key_is_named_and_nothing_is_written() {
    let mut pool = Pool::new(3, "--encrypt --name vault");
    assert_eq!(pool.status()["encrypted"], true);
    pool.unmount();
    let (wrong, absent) = (key_file(&pool, "wrong"), pool.scratch.path().join("absent"));
    let sum = r#"find "$@" -type f -printf '%p %T@\n' -exec cksum {} + | sort"#;
    let disks = || Ran::of(Command::new("sh").args(["-c", sum, "sh"]).args(&pool.disks)).ok();
    let before = disks();
    Ran::of(&mut mount(&pool, Some(&wrong))).refused("wrong key");
    Ran::of(&mut mount(&pool, Some(&absent))).refused("cannot use the key file");
    Ran::of(&mut mount(&pool, Some(Path::new("/dev/zero")))).refused("which no key is");
    regenfs(&[&"status", &pool.disks[0]]).refused("vault is encrypted, and no key was given");
    regenfs(&[&"extract", &"--list", &pool.disks[0]]).refused("no key was given");
    assert_eq!(disks(), before);

    let mut plain = Pool::new(3, "");
    key(&plain, "list", &[]).refused("not encrypted");
    plain.unmount();
    Ran::of(&mut mount(&plain, Some(&wrong))).refused("the pool is not encrypted");
}

#[test]
fn a_pool_needs_a_key_that_is_not_empty_to_be_made() {
    let scratch = Scratch::new();
    let disks = ["a", "b"].map(|it| scratch.dir(it));
    regenfs(&[&"create", &"--encrypt", &disks[0], &disks[1]]).refused("--key-file");
    regenfs(&[
        &"create",
        &"--encrypt",
        &"--key-file=/dev/null",
        &disks[0],
        &disks[1],
    ])
    .refused("empty");
    assert!(disks.iter().all(|it| it.read_dir().unwrap().count() == 0));
}

#[test]
fn a_key_comes_from_the_terminal_or_from_a_credential() {
    let mut pool = Pool::new(3, "--encrypt --name old");
    pool.run("set", &[&"name=vault"]).ok();
    pool.kill();
    // The program needs the terminal as its controlling one.
    let typing = |typed| {
        let mount = mount(&pool, None);
        let mut command = Command::new("setsid");
        command
            .args(["--ctty", "--wait"])
            .arg(mount.get_program())
            .args(mount.get_args());
        on_a_terminal(&mut command, typed)
    };
    typing("a\nb\nc\n").refused("wrong key");
    let screen = typing("a typo\nthe first passphrase\n").ok();
    assert!(
        screen.contains("Wrong passphrase. Passphrase of the pool vault"),
        "{screen}"
    );
    pool.run("unmount", &[]).ok();

    let credentials = pool.scratch.dir("credentials");
    fs::copy(
        pool.key.as_ref().unwrap(),
        credentials.join("regenfs.vault"),
    )
    .unwrap();
    Ran::of(mount(&pool, None).env("CREDENTIALS_DIRECTORY", &credentials)).ok();
    pool.run("unmount", &[]).ok();
}

#[test]
fn the_daemon_dumps_no_core() {
    let mut pool = Pool::new(3, "--encrypt");
    pool.unmount();
    pool.mount_under(&["prlimit", "--core=0:1000000"], "");
    let limits = fs::read_to_string(format!("/proc/{}/limits", pool.pid())).unwrap();
    let core = limits.lines().find(|it| it.contains("core file")).unwrap();
    assert!(
        core.split_whitespace().rev().skip(1).take(2).eq(["0", "0"]),
        "{core}"
    );
    assert!(!pool.log().contains("passphrase"));
}

#[test]
fn keys_change_without_rewriting_and_reach_a_disk_that_was_away() {
    let mut pool = Pool::new(3, "--encrypt --parity 1");
    let (old, new, third) = (
        pool.key.clone().unwrap(),
        key_file(&pool, "new"),
        key_file(&pool, "third"),
    );
    fs::write(pool.path("file"), prose(0, MIB)).unwrap();
    pool.sync();
    let blocks = pool.block_files(0);
    key(&pool, "remove", &[&"--key-file", &old]).refused("last key");
    key(
        &pool,
        "add",
        &[&"--key-file", &new, &"--new-key-file", &new],
    )
    .refused("wrong key");
    key(
        &pool,
        "add",
        &[&"--key-file", &old, &"--new-key-file", &old],
    )
    .refused("already");

    pool.unmount();
    pool.pull(2);
    pool.mount();
    key(
        &pool,
        "add",
        &[&"--key-file", &old, &"--new-key-file", &new],
    )
    .ok();
    let removed = key(&pool, "remove", &[&"--key-file", &old]);
    assert!(removed.err.contains("still open with it"), "{removed:?}");
    removed.ok();
    pool.kill();
    pool.plug(2);
    assert_eq!([0, 2].map(|it| opens(&pool.disks[it], &old)), [false, true]);
    Ran::of(&mut mount(&pool, Some(&old))).refused("has been removed");

    pool.key = Some(new.clone());
    pool.mount();
    pool.wait_until_healthy();
    key(
        &pool,
        "add",
        &[&"--key-file", &new, &"--new-key-file", &third],
    )
    .ok();
    key(&pool, "remove", &[&"--number=2", &"--key-file", &third]).refused("one that stays");
    key(&pool, "remove", &[&"--number=2", &"--key-file", &new]).ok();
    assert_eq!(
        key(&pool, "list", &[&"--json"])
            .ok()
            .matches("number")
            .count(),
        1
    );
    assert!(fs::read(pool.path("file")).unwrap() == prose(0, MIB) && pool.block_files(0) == blocks);
    pool.unmount();
    assert_eq!(
        [&old, &new, &third].map(|it| opens(&pool.disks[2], it)),
        [false, true, false]
    );
}

#[test]
fn a_plain_pool_is_encrypted_by_sending_it_and_is_salvaged_with_its_key() {
    let (plain, mut vault) = (
        Pool::new(4, "--data 2 --parity 1"),
        Pool::new(4, "--encrypt --parity 2"),
    );
    plain
        .sh(r#"mkdir docs films; "$R" set docs compression=zstd; "$R" set films layout=whole"#)
        .ok();
    let files = [
        ("docs/text", prose(0, 3 * MIB)),
        ("films/film", prose(1, 2 * MIB)),
    ];
    files
        .iter()
        .for_each(|(name, bytes)| fs::write(plain.path(name), bytes).unwrap());
    let send = r#""$R" snapshot create "$P" all; "$R" send "$P" all | "$R" receive"#;
    plain
        .sh(&format!("{send} '{}'", vault.mountpoint.display()))
        .ok();
    assert!(
        plain
            .run("remove", &[&"3"])
            .ok()
            .contains("does not get erased")
    );
    vault.run("arrange", &[]).ok();
    assert!(vault.figure("used_bytes") < 3 * MIB as u64);
    let status = regenfs(&[&"status", &"--json", &vault.path("films/film")]).ok();
    let status: serde_json::Value = serde_json::from_str(&status).unwrap();
    let home = status["file"]["disks"][0]["slot"].as_u64().unwrap() as usize;
    vault.unmount();

    let (key, out) = (vault.key.clone().unwrap(), vault.scratch.path().join("out"));
    regenfs(&[
        &"extract",
        &"--key-file",
        &key,
        &"--to",
        &out,
        &vault.disks[2],
        &vault.disks[3],
    ])
    .ok();
    assert!(
        files
            .iter()
            .all(|(name, bytes)| fs::read(out.join(name)).unwrap() == *bytes)
    );
    vault.disks = vec![vault.disks[home].clone()];
    vault.mount_with("salvage");
    assert!(fs::read(vault.path(files[1].0)).unwrap() == files[1].1);
    assert!(fs::read(vault.path(files[0].0)).is_err());
}
