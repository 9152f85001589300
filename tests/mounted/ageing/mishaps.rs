//! Episodes in which something happens to the daemon or the disks, and jobs run.

use std::fs;
use std::io;
use std::path::Path;
use std::sync::mpsc::channel;
use std::time::Duration;

use super::life::Life;
use super::workloads::{IMAGE_LEN, churn, image_on_a_full_pool, new_image};
use super::writer::{Way, Writer};
use super::{advice, checks};
use crate::support::{KIB, LoopDevice, MIB, Scratch, eventually};

fn unplug(life: &mut Life, disk: &Path) {
    life.pool.sync();
    LoopDevice::under(disk).unmount();
    life.away.push(disk.to_owned());
    eventually("the disk is missed", || {
        let status = life.pool.status();
        let disks = status["disks"].as_array().unwrap().iter();
        disks.filter(|disk| disk["state"] == "missing").count() == life.away.len()
    });
}

fn plug_all(life: &mut Life) {
    for disk in life.away.drain(..) {
        Scratch::mount_image(&disk);
    }
    life.wait_for_jobs();
}

/// Throws away an unmounted disk that the pool no longer names.
fn discard(life: &mut Life, disk: &Path) {
    life.pool.disks.retain(|other| other != disk);
    life.away.retain(|other| other != disk);
    fs::remove_file(disk.with_extension("img")).unwrap();
}

/// Kills the daemon under a writer that syncs now and then, and mounts again.
/// Everything else must be durable already.
fn kill_under_a_writer(life: &mut Life, image: u64, way: Way) {
    checks::memory(life);
    let (mut rng, fatal_burst) = (life.rng.fork(), life.rng.usize(3..12));
    let (expected, pool) = (life.model.file(image), &mut life.pool);
    let (bursts, burst_done) = channel();
    std::thread::scope(|scope| {
        let writing = scope.spawn(move || -> io::Result<()> {
            let mut writer = Writer::open(expected, way)?;
            // The limit keeps the pool from filling if the kill is late.
            for burst in 0..40 {
                let piece_len = 4 * KIB * rng.usize(1..=8);
                writer.scatter(&mut rng, piece_len, 24)?;
                if burst == 0 || rng.u8(..3) == 0 {
                    writer.sync()?;
                }
                bursts.send(()).unwrap();
            }
            Ok(())
        });
        let patiently = || burst_done.recv_timeout(Duration::from_secs(120)).ok();
        let seen = std::iter::from_fn(patiently).take(fatal_burst).count();
        pool.kill();
        let end = writing.join().unwrap();
        assert_eq!(seen, fatal_burst, "{way:?} writes ended early: {end:?}");
    });
    life.pool.mount();
    let expected = life.model.file(image);
    let found = checks::read(expected);
    expected.crashed(&found);
    checks::bytes(expected);
}

pub fn crash(life: &mut Life) {
    life.make_room();
    let image = new_image(life);
    for way in Way::ALL {
        kill_under_a_writer(life, image, way);
    }
    checks::all_bytes(life);
}

/// As many disks go as leave the pool writable, or fewer. They return to catch up.
pub fn absence(life: &mut Life) {
    life.make_room();
    let image = new_image(life);
    let (mut disks, parity) = (life.pool.disks.clone(), life.layout.parity);
    let most = parity.min(disks.len() - (parity + 1));
    life.rng.shuffle(&mut disks);
    for disk in &disks[..life.rng.usize(1..=most)] {
        unplug(life, disk);
        churn(life, image, 2 * MIB);
        life.copy_in(2 * MIB).expect("a degraded pool takes files");
    }
    life.make_room();
    checks::all_bytes(life);
    plug_all(life);
    checks::redundancy(life);
}

/// A disk stays away until the pool heals by itself, onto a spare unless it has the width. Then it
/// returns, during the rebuild or after it.
pub fn neglect(life: &mut Life) {
    life.make_room();
    let (image, disk) = (new_image(life), life.some_disk());
    let is_narrow = life.pool.disks.len() == life.layout.data + life.layout.parity;
    let spare = is_narrow.then(|| life.buy_disk_like(&disk));
    if let Some(spare) = &spare {
        life.pool.run("add", &[&"--spare", spare]).ok();
        life.pool.disks.push(spare.clone());
    }
    unplug(life, &disk);
    life.pool.run("set", &[&"heal-after=1s"]).ok();
    churn(life, image, 2 * MIB);
    eventually("healing has begun", || {
        life.pool.status()["awaited"][0].is_object()
    });
    life.pool.run("set", &[&"heal-after=30m"]).ok();
    if life.rng.bool() {
        kill_under_a_writer(life, image, Way::Buffered);
        life.wait_for_jobs();
    }
    Scratch::mount_image(&life.away.remove(0));
    eventually("the disk is taken back", || {
        life.pool.status()["awaited"][0].is_null()
    });
    life.wait_for_jobs();
    if let Some(spare) = spare {
        retire(life, &spare);
    }
    checks::redundancy(life);
}

fn retire(life: &mut Life, old: &Path) {
    life.pool.run("remove", &[&old]).ok();
    life.pool.sync();
    LoopDevice::under(old).unmount();
    discard(life, old);
}

/// Overwrites go on although the pool is full and lacks a disk.
pub fn full_absence(life: &mut Life) {
    let (image, disk) = (image_on_a_full_pool(life), life.some_disk());
    unplug(life, &disk);
    churn(life, image, IMAGE_LEN);
    plug_all(life);
}

/// A disk never returns, and the owner does as `status` says.
pub fn dead_disk(life: &mut Life) {
    let dead = life.some_disk();
    let spare = life.buy_disk_like(&dead);
    unplug(life, &dead);
    advice::follow(&life.pool, &spare);
    life.wait_for_jobs();
    life.pool.disks.push(spare);
    discard(life, &dead);
    checks::redundancy(life);
}

/// One disk is added, and then another is removed.
pub fn swap_disk(life: &mut Life) {
    life.thin_out_to(life.room() / 2);
    let old = life.some_disk();
    let new = life.buy_disk_like(&old);
    life.pool.run("add", &[&new]).ok();
    life.pool.disks.push(new);
    retire(life, &old);
    checks::redundancy(life);
}

/// A fast disk lives through a crash, misses changes, catches up, and is removed.
pub fn fast_disk(life: &mut Life) {
    life.make_room();
    let (image, model) = (new_image(life), life.some_disk());
    let fast = life.buy_disk_like(&model);
    life.pool.run("add", &[&"--fast", &fast]).ok();
    kill_under_a_writer(life, image, Way::Buffered);
    life.pool.wait_for_fast_disk("ok");
    LoopDevice::under(&fast).unmount();
    churn(life, image, 2 * MIB);
    life.pool.wait_for_fast_disk("missing");
    life.unmount();
    life.pool.mount();
    life.wait_for_jobs();
    Scratch::mount_image(&fast);
    life.pool.wait_for_fast_disk("ok");
    life.unmount();
    life.pool.mount();
    checks::all_bytes(life);
    let found = life.pool.status()["fast"].take();
    assert!(
        found["error"].is_null() && found["traffic"]["read"]["bytes"] != 0,
        "{found}"
    );
    retire(life, &fast);
}

/// To another shape, with a crash on the way, and back.
pub fn reshape(life: &mut Life) {
    life.make_room();
    let image = new_image(life);
    let [there, back] = [life.layout.other_data, life.layout.data].map(|data| data.to_string());
    life.pool
        .run("reshape", &[&"--no-wait", &"--data", &there])
        .ok();
    kill_under_a_writer(life, image, Way::Buffered);
    life.wait_for_jobs();
    let shapes = life.pool.status()["shapes"].take();
    assert_eq!(shapes.as_array().unwrap().len(), 1, "{shapes}");
    assert_eq!(shapes[0]["data"], life.layout.other_data);
    life.pool.run("reshape", &[&"--data", &back]).ok();
    checks::all_bytes(life);
}

/// A snapshot and a clone outlive overwrites and a reshape with a kill in it. Then a rollback undoes a purge.
pub fn snapshots(life: &mut Life) {
    let snapshot = |life: &Life, command: &[&str], name: &str| {
        let mut regenfs = std::process::Command::new(&life.pool.program);
        crate::support::Ran::of(
            regenfs
                .arg("snapshot")
                .args(command)
                .arg(&life.pool.mountpoint)
                .arg(name),
        )
    };
    life.make_room();
    let image = new_image(life);
    let (path, clone) = (life.model.file(image).path.clone(), life.pool.path("clone"));
    let (bytes, name) = (
        std::fs::read(&path).unwrap(),
        path.strip_prefix(&life.pool.mountpoint).unwrap(),
    );
    snapshot(life, &["create"], "old").ok();
    std::fs::copy(&path, &clone).unwrap();
    churn(life, image, 4 * MIB);
    let [there, back] = [life.layout.other_data, life.layout.data].map(|data| data.to_string());
    life.pool
        .run("reshape", &[&"--no-wait", &"--data", &there])
        .ok();
    kill_under_a_writer(life, image, Way::Buffered);
    life.wait_for_jobs();
    life.pool.run("reshape", &[&"--data", &back]).ok();
    snapshot(life, &["create"], "new").ok();
    life.model
        .files()
        .for_each(|it| std::fs::remove_file(&it.path).unwrap());
    eventually("no file is open", || {
        snapshot(life, &["rollback", "--force"], "new").code == Some(0)
    });
    checks::all_bytes(life);
    for copy in [&clone, &life.pool.path(".regenfs/snapshots/old").join(name)] {
        assert!(
            std::fs::read(copy).unwrap() == bytes,
            "{copy:?} has changed"
        );
    }
    std::fs::remove_file(clone).unwrap();
    ["old", "new"]
        .into_iter()
        .for_each(|name| _ = snapshot(life, &["delete"], name).ok());
}

/// Old data gets another method and then the usual one, with overwrites and a kill on the way.
pub fn compression(life: &mut Life) {
    life.make_room();
    let image = new_image(life);
    life.pool.run("set", &[&"compression=lz4"]).ok();
    life.pool.run("arrange", &[&"--no-wait"]).ok();
    kill_under_a_writer(life, image, Way::Buffered);
    life.wait_for_jobs();
    checks::redundancy(life);
    life.set_usual_compression();
    life.pool.run("arrange", &[]).ok();
}

/// All files are arranged, with overwrites and a kill on the way. Every other time they stay whole for later episodes.
pub fn whole_files(life: &mut Life) {
    life.make_room();
    let image = new_image(life);
    life.pool.set_layout("", "whole");
    life.pool.run("arrange", &[&"--no-wait"]).ok();
    kill_under_a_writer(life, image, Way::Buffered);
    life.pool.run("arrange", &[]).ok();
    // A long life has a file that no disk holds alone. Each holds this much, beside its reserve and metadata.
    let room = *life.layout.disks_mib.iter().max().unwrap() as usize * life.scale * MIB / 8 * 5;
    for id in life.shuffled_ids().into_iter().take(20).chain([image]) {
        let path = life.model.file(id).path.clone();
        let slots = life.pool.slots_of(path.to_str().unwrap());
        let parts = life.model.file(id).len().div_ceil(room);
        assert!(slots.len() <= parts, "{path:?} lies on {slots:?}");
    }
    checks::redundancy(life);
    if life.rng.bool() {
        life.pool.set_layout("", "striped");
        life.pool.run("arrange", &[]).ok();
        assert_eq!(life.pool.status()["disks"][0]["whole_bytes"], 0);
    }
}

/// No episode damages a disk, so a scrub has nothing to repair.
pub fn scrub(life: &mut Life) {
    life.pool.run("scrub", &[]).ok();
    let report = life.pool.status()["last_scrub"].take();
    for count in ["repaired", "unrepaired", "inconsistencies"] {
        assert_eq!(report[count], 0, "{report}");
    }
}
