//! Reading what too few disks still hold, and reading copies of the disks beside the pool.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{Album, assert_says, filled, fingerprint, flip, on_dirs, walk};
use crate::support::{KIB, Pool, Ran, regenfs, run};

const PAGE: usize = 4 * KIB;

fn parsed(text: String) -> Value {
    serde_json::from_str(&text).unwrap_or_else(|_| panic!("{text}"))
}

fn mount(options: &str, dirs: &[PathBuf], at: &Path) -> Ran {
    on_dirs(&["mount", "-o", options], dirs, Some(at))
}

fn unmount(at: &Path) {
    crate::support::eventually("it is unmounted", || {
        regenfs(&[&"unmount", &at]).code == Some(0)
    });
}

fn extract(words: &[&str], dirs: &[PathBuf]) -> Ran {
    on_dirs(&[&["extract"], words].concat(), dirs, None)
}

/// The rows of `extract --list`, by the album's names.
fn listing(words: &[&str], dirs: &[PathBuf], code: i32) -> BTreeMap<PathBuf, Value> {
    let rows = parsed(extract(&[&["--list", "--json"], words].concat(), dirs).exits(code));
    let named = |row: &Value| (row["path"].as_str().unwrap()[2..].into(), row.clone());
    rows.as_array().unwrap().iter().map(named).collect()
}

/// The block file and the offset there of each byte of a file, as runs.
fn runs_of(file: &Path) -> Vec<(usize, PathBuf, u64)> {
    let runs = parsed(regenfs(&[&"locate", &"--json", &file]).ok());
    let run = |it: &Value| {
        let number = |field: &str| it[field].as_u64().unwrap();
        let path = it["path"].as_str().unwrap().into();
        (number("length") as usize, path, number("block_offset"))
    };
    runs.as_array().unwrap().iter().map(run).collect()
}

/// Mounts each of `sets` of the disks. Exactly the pages that lie on those must read.
fn check_salvage(mut pool: Pool, mut album: Album, sets: &[&[usize]]) {
    (0..30).for_each(|number| album.put(&pool, &format!("photos/{number}"), 20 * KIB + 1));
    pool.sync();
    let runs = Vec::from_iter(album.files.keys().map(|it| runs_of(&pool.path(it))));
    let tree = walk(&pool.mountpoint);
    pool.unmount();
    let (before, mut states) = (fingerprint(&pool.disks), Vec::new());
    for set in sets {
        let dirs = Vec::from_iter(set.iter().map(|&disk| pool.disks[disk].clone()));
        mount("ro", &dirs, &pool.mountpoint).refused("`-o ro,salvage`");
        let mounted = mount("ro,salvage", &dirs, &pool.mountpoint);
        assert_says(&mounted.err, "This is a salvage");
        mounted.ok();
        assert_eq!(walk(&pool.mountpoint), tree);
        let listed = listing(&[], &dirs, 1);
        for ((name, bytes), runs) in album.files.iter().zip(&runs) {
            let is_here = Vec::from_iter(runs.iter().flat_map(|(len, block, _)| {
                std::iter::repeat_n(dirs.iter().any(|dir| block.starts_with(dir)), *len)
            }));
            let file = File::open(pool.path(name)).unwrap();
            for (number, page) in bytes.chunks(PAGE).enumerate() {
                let (mut read, at) = (vec![0; page.len()], number * PAGE);
                let outcome = file.read_exact_at(&mut read, at as u64);
                let outcome = outcome
                    .map(|()| read == page)
                    .map_err(|it| it.raw_os_error());
                let expected = match is_here[at..][..page.len()].contains(&false) {
                    true => Err(Some(libc::EIO)),
                    false => Ok(true),
                };
                assert_eq!(outcome, expected, "{name:?} at {at}, from {set:?}");
            }
            let lost = is_here.iter().filter(|it| !**it).count();
            assert_eq!(listed[name]["lost_bytes"], lost, "{name:?} from {set:?}");
            states.push(listed[name]["state"].clone());
        }
        let refused = fs::write(pool.path("new"), "").unwrap_err();
        assert_eq!(refused.raw_os_error(), Some(libc::EROFS));
        assert_eq!(pool.status()["salvage"], true);
        assert_says(&pool.advice(), "extract --list");
        unmount(&pool.mountpoint);
    }
    assert!(
        ["whole", "partial", "lost"]
            .iter()
            .all(|it| states.contains(&json!(it)))
    );
    assert_eq!(fingerprint(&pool.disks), before);
}

#[test]
fn a_salvage_reads_exactly_what_lies_on_its_disks() {
    let (pool, album) = filled("--parity 2");
    check_salvage(pool, album, &[&[0], &[2], &[5], &[0, 1, 3]]);
}

#[test]
fn any_member_of_a_wide_pool_has_the_whole_tree() {
    let (pool, album) = filled("--data 3 --parity 1 --code rs");
    check_salvage(pool, album, &[&[0], &[1], &[2], &[3], &[4], &[5]]);
}

#[test]
fn one_disk_of_a_killed_pool_has_its_journal_and_snapshots_and_hides_no_damage() {
    let (mut pool, mut album) = (Pool::new(4, "--parity 1"), Album::default());
    album.put(&pool, "old", 3000);
    album.put(&pool, "rotten", 6 * PAGE);
    regenfs(&[&"snapshot", &"create", &pool.mountpoint, &"then"]).ok();
    pool.sync();
    let (_, block, offset) = runs_of(&pool.path("rotten")).remove(0);
    let (_, block_of_old, _) = runs_of(&pool.path("old")).remove(0);
    let old = album.files[Path::new("old")].clone();
    album.remove(&pool, "old");
    album.put(&pool, "recent", 3000);
    pool.kill();
    flip(&block, offset + PAGE as u64 + 2000);

    pool.disks.truncate(1);
    mount("salvage", &pool.disks, &pool.mountpoint).ok();
    assert!(fs::read(pool.path("recent")).unwrap() == album.files[Path::new("recent")]);
    assert!(fs::read(pool.path(".regenfs/snapshots/then/old")).unwrap() == old);
    let rotten = File::open(pool.path("rotten")).unwrap();
    let read = |page: usize| rotten.read_exact_at(&mut [0; PAGE], (page * PAGE) as u64);
    read(0).unwrap();
    assert_eq!(read(1).unwrap_err().raw_os_error(), Some(libc::EIO));
    let then = ["--snapshot", "then", "--only", "old"];
    assert_eq!(listing(&then, &pool.disks, 0).len(), 1);
    fs::remove_file(block_of_old).unwrap();
    assert_eq!(
        listing(&then, &pool.disks, 1)[Path::new("old")]["state"],
        "lost"
    );
}

#[test]
fn extract_takes_only_the_chosen_paths() {
    let (mut pool, mut album) = filled("");
    for name in ["a/b/one", "a/b/c/two", "a/b/three", "a/four"] {
        album.put(&pool, name, 100);
    }
    symlink("a", pool.path("link")).unwrap();
    let modified = pool.path("a").metadata().unwrap().modified().unwrap();
    pool.unmount();
    let out = pool.scratch.path().join("out");
    let to = |words: &[&str]| {
        extract(
            &[&["--to", out.to_str().unwrap()], words].concat(),
            &pool.disks[3..],
        )
    };
    for path in ["absent", "a/four/below", "link/four"] {
        to(&["--only", "a", "--only", path])
            .refused(&format!("there is no {path} among these files"));
    }
    to(&["--only", "a/../first"]).refused("has a `..`");
    to(&["--list"]).refused("cannot be used with");
    to(&["--json"]).refused("cannot be used with");
    assert!(!out.exists());

    let only = ["a/b/one", "/a/b/", "./a/b/c/two", "first/5000"].map(|it| ["--only", it]);
    let only = only.as_flattened();
    assert_says(&to(only).ok(), "Extracted 4 files");
    (album.files).retain(|name, _| name.starts_with("a/b") || name.ends_with("5000"));
    album.check(&out);
    assert_eq!(
        out.join("a").metadata().unwrap().modified().unwrap(),
        modified
    );
    assert!(
        listing(only, &pool.disks[3..], 0)
            .keys()
            .eq(album.files.keys())
    );
    let text = extract(&["--list"], &pool.disks[5..]).exits(1);
    assert_says(&text, "lost        4.9 KiB  ./first/5000\n");
    assert_says(&text, "Whole on these disks: 2 files");
}

#[test]
fn copies_of_the_disks_are_read_beside_the_pool_and_never_taken_for_it() {
    let name = format!("copied-{}", std::process::id());
    let (mut pool, old) = filled(&format!("--name {name}"));
    let fast = pool.scratch.dir("ssd");
    pool.run("add", &[&"--fast", &fast]).ok();
    pool.unmount();
    let copies = Vec::from_iter(pool.disks.iter().map(|it| it.with_extension("copy")));
    for (disk, copy) in pool.disks.iter().zip(&copies) {
        run("cp", &[&"-a", disk, copy]).ok();
    }
    pool.mount();
    let mut new = old.clone();
    new.remove(&pool, "first/5000");
    new.shoot(&pool, "second");
    pool.remount();

    let [then, part, out] = ["then", "part", "out"].map(|it| pool.scratch.dir(it));
    let (before, live) = (
        fingerprint(&copies),
        pool.mountpoint.to_str().unwrap().to_owned(),
    );
    mount("rw", &copies, &then).refused("already mounted");
    mount("ro", &[&copies[..5], &pool.disks[5..]].concat(), &then).refused("already mounted");
    let mounted = mount("ro", &copies[..5], &then);
    assert_says(&mounted.err, "These disks are copies");
    mounted.ok();
    mount("salvage", &copies[5..], &part).ok();
    old.check(&then);
    extract(&["--to", out.to_str().unwrap()], &copies).ok();
    old.check(&out);
    mount("ro", &copies, &out).refused("already mounted");

    let status = |paths: &[PathBuf]| {
        let found = parsed(on_dirs(&["status", "--json"], paths, None).out);
        json!([found["mountpoint"], found["copy_of"]])
    };
    assert_eq!(status(&pool.disks), json!([live, null]));
    assert_eq!(status(&[name.as_str().into()]), json!([live, null]));
    assert_eq!(status(&copies[..2]), json!([then, live]));
    assert_eq!(status(std::slice::from_ref(&part)), json!([part, live]));
    let metrics = regenfs(&[&"status", &"--prometheus"]).out;
    let id = pool.status()["pool"].to_string();
    let series = format!("regenfs_read_only{{pool={id}}}");
    let values = metrics.lines().filter_map(|it| it.strip_prefix(&series));
    assert_eq!(Vec::from_iter(values), [" 0"]);

    // The pool comes and goes while its copies stay mounted.
    regenfs(&[&"unmount", &name]).ok();
    pool.daemon.take().unwrap().wait().unwrap();
    assert_eq!(status(&pool.disks), json!([null, null]));
    mount("rw", &copies, &out).refused("already mounted");
    pool.mount();
    new.check(&pool.mountpoint);
    old.check(&then);
    pool.wait_for_fast_disk("ok");
    [then, part].iter().for_each(|at| unmount(at));
    assert_eq!(status(&copies), json!([null, live]));
    assert_eq!(fingerprint(&copies), before);
}

#[test]
#[ignore = "needs root"]
fn a_bind_mount_of_a_disk_is_no_copy() {
    let pool = Pool::new(2, "");
    let [alias, at] = ["alias", "at"].map(|it| pool.scratch.dir(it));
    run("mount", &[&"--bind", &pool.disks[0], &alias]).ok();
    let alias = [alias];
    mount("salvage", &alias, &at).refused("already mounted");
    extract(&["--list"], &alias).refused("the pool is mounted");
}
