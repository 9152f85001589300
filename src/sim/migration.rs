//! Pools of format 1, with the power cut at every write of their migration.

use std::collections::BTreeMap;
use std::process::Command;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::search::seeds;
use crate::data::Urgency;
use crate::format::rows::{Inode, ROOT};
use crate::format::superblock::Index;
use crate::format::{files, label};
use crate::fs::Fs;
use crate::ids::{Ino, PoolId};
use crate::replica::{Access, copies};
use crate::testing::{Doom, Instance, Machine};

/// By directory and name: each file's inode, attributes and first bytes.
type Files = BTreeMap<(Ino, Vec<u8>), (Inode, Vec<Vec<u8>>, Vec<u8>)>;

#[derive(Clone)]
struct Disks(Machine, PoolId);

fn read_files(fs: &Fs) -> Files {
    let (mut files, mut dirs) = (Files::new(), vec![ROOT]);
    while let Some(dir) = dirs.pop() {
        let mut entries = Vec::new();
        let listed = fs.list(dir, 2, false, |_, name, attr| {
            entries.push((name.to_vec(), attr.ino, attr.inode));
            true
        });
        listed.unwrap();
        for (name, ino, inode) in entries {
            let xattrs =
                ["user.note", "user.large"].map(|it| fs.get_xattr(ino, it.as_bytes()).ok());
            let bytes =
                (inode.kind() == libc::S_IFREG).then(|| fs.read(ino, 0, 1 << 17).unwrap().to_vec());
            dirs.extend(inode.directory.map(|_| ino));
            files.insert(
                (dir, name),
                (
                    inode,
                    xattrs.into_iter().flatten().collect(),
                    bytes.unwrap_or_default(),
                ),
            );
        }
    }
    files
}

impl Disks {
    fn unpack(archive: &str) -> Disks {
        let (dir, mut machine) = (tempfile::tempdir().unwrap(), Machine::new());
        let archive = format!(
            "{}/tests/pools/{archive}.tar.gz",
            env!("CARGO_MANIFEST_DIR")
        );
        let tar = Command::new("tar")
            .args(["-xf", &archive, "-C"])
            .arg(dir.path())
            .status();
        assert!(tar.unwrap().success());
        let paths = (0..).map(|slot| dir.path().join(format!("disk{slot}")));
        for path in paths.take_while(|path| path.exists()) {
            let bay = machine.install(64 << 20);
            machine.bays[bay].volume.import(&path, "").unwrap();
        }
        let root = machine.bays[0].volume.list("").unwrap().remove(0);
        Disks(machine, label::parse_root_name(&root).unwrap().0)
    }

    /// Leaves the disks no free byte, and so much of their reserves.
    fn fill(&mut self, reserve_bytes: usize) {
        for bay in &mut self.0.bays {
            bay.volume
                .rewrite(files::RESERVE, |file| file.truncate(reserve_bytes));
            bay.volume.capacity_bytes = bay.volume.used_bytes();
        }
    }

    /// Mounts a copy of them, and returns it as `work` leaves it.
    fn mounted(&self, read_only: bool, work: impl FnOnce(&Instance)) -> Disks {
        let machine = Arc::new(Mutex::new(self.0.clone()));
        let access = Access {
            read_only,
            ..Access::default()
        };
        let daemon = Instance::start(&machine, self.1, access, Some(self.0.calls.into()));
        if !machine.lock().is_dead() {
            work(&daemon.unwrap());
        }
        Disks(machine.lock().clone(), self.1)
    }

    /// What a mount that writes nothing shows.
    fn files(&self) -> Files {
        let mut files = Files::new();
        let after = self.mounted(true, |daemon| files = read_files(&daemon.fs));
        assert_eq!(after.0.calls, self.0.calls);
        files
    }

    fn without(&self, bay: usize) -> Disks {
        let mut disks = self.clone();
        disks.0.bays[bay].unplugged = true;
        disks
    }

    fn is_marked(&self) -> bool {
        let mut names = self.0.bays.iter().flat_map(|bay| bay.volume.files());
        names.any(|name| name.ends_with(files::UNVERIFIED))
    }

    /// Checks that a mount leaves them whole, in format 2, with these files.
    fn assert_migrate(&self, files: &Files) -> Disks {
        self.mounted(false, |daemon @ Instance { pool, fs, .. }| {
            assert!(pool.membership().is_writable() && read_files(fs) == *files);
            work(daemon);
            let (mirror, version) = (
                pool.replicas().mirror(),
                pool.replicas().mirror().published(),
            );
            assert!(version.root().is_some());
            for (disk, bay) in pool.disks().all().iter().zip(&self.0.bays) {
                assert!(
                    bay.unplugged
                        || (disk.is_writable() && copies::is_whole(mirror, disk, &version))
                );
            }
            assert_eq!(daemon.audit().unwrap().count, 0);
        })
    }

    /// Returns at how many of the crash points a disk was being rewritten in place.
    fn visit_every_crash_point(&self, survives_a_loss: bool) -> usize {
        let (files, mut in_place) = (self.files(), 0);
        assert!(files.len() > 8);
        let points = self.mounted(false, work).0.calls - self.0.calls;
        for (round, point) in seeds(1).flat_map(|round| (0..=points).map(move |it| (round, it))) {
            println!("round {round}: a cut at call {point} of {points}");
            let mut disks = self.clone();
            disks.0.rng = Rng::with_seed(round << 32 | u64::from(point));
            disks.0.doom = Some(Doom::InPlaceOf(disks.0.calls + point));
            disks = disks.mounted(false, work);
            disks.0.doom = None;
            disks.0.restart(true);
            in_place += usize::from(disks.is_marked());
            if survives_a_loss {
                let lost = disks.0.rng.usize(..disks.0.bays.len());
                assert!(disks.without(lost).files() == files, "without disk {lost}");
            }
            // The recovery is cut short too.
            if point % 2 == 1 {
                disks.0.doom = Some(Doom::InPlaceOf(disks.0.calls + disks.0.rng.u32(..points)));
                disks = disks.mounted(false, work);
                disks.0.doom = None;
                disks.0.restart(true);
            }
            disks.assert_migrate(&files);
        }
        in_place
    }
}

/// Lets the jobs run, which also pack the pages.
fn work(daemon: &Instance) {
    while daemon.jobs.step(Urgency::Idle) == Ok(true) {}
}

#[test]
fn beside_the_old_pages() {
    for archive in ["format-1/rs", "b1b81af/killed"] {
        assert_eq!(Disks::unpack(archive).visit_every_crash_point(true), 0);
    }
}

#[test]
fn in_place_of_the_old_pages() {
    let mut disks = Disks::unpack("b1b81af/killed");
    disks.fill(16 << 10);
    assert!(disks.visit_every_crash_point(true) > 10);
}

#[test]
fn in_place_while_a_disk_is_away() {
    let mut disks = Disks::unpack("b1b81af/killed").without(1);
    disks.fill(16 << 10);
    assert!(disks.visit_every_crash_point(false) > 10);
}

#[test]
fn of_a_disk_that_returns_afterwards() {
    for archive in ["b1b81af/killed", "b1b81af/absent"] {
        let old = Disks::unpack(archive).without(2);
        let mut disks = old.assert_migrate(&old.files());
        disks.0.restart(true);
        disks.0.bays[2].restore();
        disks.visit_every_crash_point(false);
        assert!(disks.assert_migrate(&old.files()).without(0).files() == old.files());
    }
}

#[test]
fn in_place_although_each_disk_has_lost_another_page() {
    let mut disks = Disks::unpack("b1b81af/killed");
    let (files, mut pages) = (disks.files(), Vec::new());
    disks.mounted(true, |daemon| {
        if let Index::Legacy(table) = daemon.pool.replicas().mirror().published().index() {
            pages.extend(table.stored());
        }
    });
    for (number, page) in pages.iter().enumerate() {
        let volume = &mut disks.0.bays[number % 3].volume;
        let name = String::from(
            volume
                .files()
                .find(|it| it.ends_with(files::PAGES))
                .unwrap(),
        );
        volume.xor(&name, page.offset() as usize, &[1]);
    }
    disks.fill(16 << 10);
    assert!(pages.len() > 3);
    disks.assert_migrate(&files);
}

#[test]
fn of_one_full_disk_once_the_others_are_packed() {
    let mut disks = Disks::unpack("b1b81af/killed");
    disks.fill(16 << 10);
    disks.0.bays[..2].iter_mut().for_each(|bay| bay.restore());
    disks.mounted(false, |daemon @ Instance { pool, .. }| {
        pool.monitor().look(true).unwrap();
        assert_eq!(pool.disks().writable().len(), 2);
        assert!(pool.replicas().mirror().has_contenders());
        let before = pool.replicas().mirror().file_len();
        work(daemon);
        assert!(pool.replicas().mirror().file_len() < before / 2);
        pool.monitor().look(true).unwrap();
        assert_eq!(pool.disks().writable().len(), 3);
    });
}
