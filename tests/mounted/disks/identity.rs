//! Which disk is which, and whose history counts.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{assert_says, filled, fingerprint, on_dirs};
use crate::support::{MIB, Pool, eventually, run};

fn copy(from: &Path, to: PathBuf) -> PathBuf {
    run("cp", &[&"-a", &from, &to]).ok();
    to
}

fn warnings(pool: &Pool) -> String {
    pool.status()["warnings"].to_string()
}

#[test]
fn disks_may_be_reordered_and_moved() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let moved = |slot: usize| pool.scratch.path().join(format!("moved{}", (slot + 2) % 6));
    let by_slot: Vec<_> = (0..6).map(moved).collect();
    for (from, to) in pool.disks.iter().zip(&by_slot) {
        fs::rename(from, to).unwrap();
    }
    pool.disks = by_slot.iter().rev().cloned().collect();
    pool.mount();
    pool.run("status", &[]).ok();

    // Two disks trade places under the mounted pool.
    let spare = pool.scratch.path().join("spare");
    pool.sync();
    for (from, to) in [
        (&by_slot[0], &spare),
        (&by_slot[4], &by_slot[0]),
        (&spare, &by_slot[4]),
    ] {
        fs::rename(from, to).unwrap();
    }
    album.shoot(&pool, "second");
    pool.wait_until_healthy();
    let paths = [4, 1, 2, 3, 0, 5].map(|slot| by_slot[slot].to_str().unwrap());
    assert_eq!(pool.column("path"), paths);
    pool.check_without(&[0, 2, 3], &album);
}

#[test]
fn duplicates_clones_and_strangers_are_named_and_left_alone() {
    let (mut pool, mut album) = filled("");
    let mut other = Pool::new(3, "");
    other.unmount();
    pool.unmount();
    let stale = copy(&pool.disks[0], pool.scratch.path().join("stale"));
    pool.mount();
    album.shoot(&pool, "second");
    pool.unmount();
    let twin = copy(&pool.disks[1], pool.scratch.path().join("twin"));

    let aside = [stale.clone(), twin.clone(), other.disks[0].clone()];
    let before = fingerprint(&aside);
    pool.disks.insert(0, stale);
    pool.disks
        .extend([twin, other.disks[0].clone(), pool.disks[3].clone()]);
    pool.mount();
    for path in aside.iter().chain(&pool.disks[3..4]) {
        assert_says(&warnings(&pool), &format!("{} ", path.display()));
    }
    album.shoot(&pool, "third");
    pool.assert_scrub_is_clean();
    pool.remount();
    album.check(&pool.mountpoint);
    assert_eq!(fingerprint(&aside), before);
}

#[test]
fn a_stranger_in_a_members_place_is_named_and_left_alone() {
    let (pool, mut album) = filled("");
    let mut other = Pool::new(3, "");
    other.unmount();
    pool.pull(2);
    fs::rename(&other.disks[0], &pool.disks[2]).unwrap();
    let before = fingerprint(&pool.disks[2..3]);
    album.shoot(&pool, "second");
    pool.wait_for_disk(2, "missing");
    eventually("it is named", || {
        warnings(&pool).contains("disk2 belongs to another pool")
    });
    pool.run("replace", &[&"2", &pool.disks[2]])
        .refused("belongs to");
    assert_eq!(fingerprint(&pool.disks[2..3]), before);
}

#[test]
fn each_half_is_read_only_and_the_halves_join_again() {
    let (mut pool, mut album) = filled("");
    pool.unmount();
    let (all, before) = (pool.disks.clone(), fingerprint(&pool.disks));
    for half in all.chunks(3) {
        pool.disks = half.to_vec();
        pool.mount();
        album.check(&pool.mountpoint);
        let refusal = fs::write(pool.path("new"), "text").unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::EROFS));
        assert_says(&pool.run("status", &[]).exits(1), "must reach 4 of its 6");
        pool.unmount();
    }
    assert_eq!(fingerprint(&all), before);

    pool.disks = all;
    (0..3).for_each(|disk| pool.pull(disk));
    pool.mount();
    pool.plug(1);
    eventually("it is writable", || pool.status()["read_only"].is_null());
    album.shoot(&pool, "second");
    pool.plug(0);
    pool.plug(2);
    pool.wait_until_healthy();
    pool.check_without(&[3, 4, 5], &album);
}

#[test]
fn a_real_fork_is_refused_and_both_sides_are_kept() {
    let (mut pool, album) = filled("");
    pool.unmount();
    let (all, mut sides) = (pool.disks.clone(), Vec::new());
    for (half, absent_slot) in all.chunks(3).zip(["3", "0"]) {
        let (new, mut album) = (pool.scratch.dir(absent_slot), album.clone());
        pool.disks = half.to_vec();
        pool.mount();
        pool.run("replace", &[&"--force", &absent_slot, &new]).ok();
        pool.disks.push(new);
        album.put(&pool, absent_slot, MIB);
        pool.unmount();
        sides.push((pool.disks.clone(), album));
    }
    let both = [&sides[0].0[..], &sides[1].0].concat();
    let before = fingerprint(&both);
    for dirs in [&all, &both] {
        on_dirs(&["mount"], dirs, Some(&pool.mountpoint)).refused("the pool has forked");
    }
    assert_eq!(fingerprint(&both), before);

    // A disk of the other side that turns up later is not taken for lagging.
    for (disks, album) in sides {
        let foreign = if disks.contains(&all[1]) { 4 } else { 1 };
        pool.disks = [&all[foreign..=foreign], &disks].concat();
        pool.pull(0);
        pool.mount();
        pool.plug(0);
        let before = fingerprint(&pool.disks[..1]);
        eventually("it is named", || warnings(&pool).contains("made apart"));
        album.check(&pool.mountpoint);
        pool.unmount();
        assert_eq!(fingerprint(&pool.disks[..1]), before);
    }
}

#[test]
fn a_crash_between_label_and_state_updates_is_lag() {
    let (mut pool, mut album) = filled("");
    for (round, stale) in [&["label"][..], &["state.0", "state.1", "journal"]]
        .into_iter()
        .enumerate()
    {
        pool.unmount();
        let files = [0, 1, 2].map(|disk| pool.root_of(disk));
        let files = files
            .iter()
            .flat_map(|root| stale.iter().map(|name| root.join(name)));
        let old: Vec<_> = files.map(|file| (fs::read(&file).unwrap(), file)).collect();
        pool.mount();
        pool.kill();
        old.iter()
            .for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
        pool.mount();
        pool.wait_until_healthy();
        album.shoot(&pool, &format!("round{round}"));
        pool.check_without(&[3, 4, 5], &album);
    }
}

#[test]
fn a_newer_format_is_refused_by_every_command() {
    let (mut pool, _) = filled("");
    pool.unmount();
    let label = pool.root_of(4).join("label");
    let original = fs::read(&label).unwrap();
    let out = pool.scratch.path().join("out");
    // The version, and then a feature bit.
    for field in [8, 12] {
        let mut header = original[..28].to_vec();
        header[field + 3] = 0x40;
        header.extend(crc_fast::crc32_iscsi(&header).to_le_bytes());
        let file = fs::File::options().write(true).open(&label).unwrap();
        file.write_all_at(&header, 0).unwrap();
        let before = fingerprint(&pool.disks);
        for ran in [
            on_dirs(&["mount"], &pool.disks, Some(&pool.mountpoint)),
            on_dirs(&["status"], &pool.disks, None),
            on_dirs(
                &["extract", "--to", out.to_str().unwrap()],
                &pool.disks,
                None,
            ),
        ] {
            assert_says(&ran.err, "disk4 has format");
            ran.refused("use a newer regenfs");
        }
        assert_eq!(fingerprint(&pool.disks), before);
    }
}
