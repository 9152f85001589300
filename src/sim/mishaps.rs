//! Faults that are aimed at one call, where a schedule cannot reach or judge them.

use std::sync::Arc;

use parking_lot::Mutex;

use super::run;
use super::schedule::{Rig, Shape};
use crate::catalog::{progress, spoil};
use crate::code::CodeKind;
use crate::data::Urgency;
use crate::error::{Error, Result};
use crate::format::rows::{ROOT, ScrubReport};
use crate::fs::{AttrChanges, Caller, Node};
use crate::ids::PoolId;
use crate::pool::{Flush, membership};
use crate::reasons::ReadOnly;
use crate::replica::Access;
use crate::testing::{Fault, Instance, Machine};

const RIG: Rig = Rig::new(Shape(CodeKind::Rs, 2, 1), 3);
const MARK: u32 = 77;

struct Bench(Arc<Mutex<Machine>>, PoolId);

impl Bench {
    fn new() -> Bench {
        let (machine, id) = run::created(RIG);
        Bench(Arc::new(Mutex::new(machine)), id)
    }

    fn mount(&self, read_only: bool) -> Result<Instance> {
        let access = Access {
            read_only,
            ..Access::default()
        };
        Instance::start(&self.0, self.1, access, Some(0))
    }

    fn arm(&self, fault: Fault, after: u32) {
        self.0.lock().bays[1].arm(fault, after, 1);
    }

    /// Cuts the power, and leaves only these disks.
    fn restart_with(&self, disks: &[usize]) {
        let machine = &mut *self.0.lock();
        machine.restart(true);
        for (number, bay) in machine.bays.iter_mut().enumerate() {
            bay.restore();
            bay.unplugged = !disks.contains(&number);
        }
    }
}

/// Commits a change to the journal.
fn mark(daemon: &Instance) {
    let changes = AttrChanges {
        uid: Some(MARK),
        ..AttrChanges::default()
    };
    daemon.fs.setattr(Caller::default(), ROOT, changes).unwrap();
    daemon.fs.fsync().unwrap();
}

/// Writes a short file, and commits nothing.
fn write_file(daemon: &Instance) {
    let node = Node {
        mode: libc::S_IFREG,
        ..Node::default()
    };
    let file = daemon.fs.make(Caller::default(), ROOT, Some(b"a"), node);
    let ino = file.unwrap().ino;
    daemon.fs.write(ino, 0, &[7; 5000], None).unwrap();
}

fn is_marked(daemon: &Instance) -> bool {
    daemon.fs.getattr(ROOT).unwrap().inode.uid == MARK
}

#[test]
fn a_read_error_never_rolls_a_writable_pool_back() {
    let mut refusals = 0;
    for after in 0..12 {
        let bench = Bench::new();
        bench.restart_with(&[0, 1]);
        mark(&bench.mount(false).unwrap());
        bench.restart_with(&[1, 2]);
        bench.arm(Fault::ReadError, after);
        match bench.mount(false) {
            Ok(daemon) => assert!(is_marked(&daemon), "read {after} failed"),
            Err(Error::Refused(reason)) if reason.to_string().contains("`-o ro`") => {
                refusals += 1;
                bench.arm(Fault::ReadError, after);
                bench.mount(true).unwrap();
            }
            Err(error) => assert!(matches!(error, Error::Unavailable(_)), "{error}"),
        }
    }
    assert!(refusals > 0);
}

#[test]
fn a_failed_stat_does_not_make_a_scrub_zero_the_metadata() {
    for after in 0..12 {
        let bench = Bench::new();
        bench.restart_with(&[0, 1]);
        let daemon = bench.mount(false).unwrap();
        mark(&daemon);
        bench.arm(Fault::LookError, after);
        // It fails if the disk drops out.
        let _ = daemon.pool.monitor().verify_superblocks();
        bench.restart_with(&[1, 2]);
        assert!(is_marked(&bench.mount(true).unwrap()), "look {after}");
    }
}

#[test]
fn a_disk_that_is_leaving_cannot_be_replaced_again() {
    let bench = Bench::new();
    let daemon = bench.mount(false).unwrap();
    let replace = || {
        let bay = bench.0.lock().install(RIG.disk_kib << 10);
        membership::replace(&daemon.pool, 1, daemon.backing(bay), false)
    };
    replace().unwrap();
    assert!(matches!(replace(), Err(Error::Refused(_))));
}

#[test]
fn a_daemon_that_has_lost_the_pool_writes_no_block() {
    let bench = Bench::new();
    let first = bench.mount(false).unwrap();
    write_file(&first);
    let _second = bench.mount(false).unwrap();
    let files = || bench.0.lock().bays[0].volume.files().count();
    let before = files();
    assert!(first.pool.commit(Flush::Seal).is_err());
    assert_eq!(files(), before);
}

#[test]
fn a_daemon_that_knows_of_a_rival_writes_to_no_disk() {
    let bench = Bench::new();
    let pool = bench.mount(false).unwrap().pool;
    assert_eq!(pool.disks().write_all(|_, _| Ok(())).len(), 3);
    pool.disks().claim().give_up(ReadOnly::MountedElsewhere);
    assert!(pool.disks().write_all(|_, _| Ok(())).is_empty());
}

/// Scrubs a pool of one short file, after `spoil` has changed its tables.
fn scrub_after(spoil: spoil::Spoil) -> ScrubReport {
    let daemon = Bench::new().mount(false).unwrap();
    write_file(&daemon);
    let Instance { pool, jobs, .. } = daemon;
    pool.sync().unwrap();
    let spoilt = pool.change(spoil);
    spoilt.and_then(|()| jobs.start_scrub()).unwrap();
    while jobs.step(Urgency::Idle).unwrap() {}
    pool.read(progress::get).unwrap().last_scrub.unwrap()
}

#[test]
fn a_scrub_rebuilds_the_tables_that_can_be_derived() {
    for (number, spoil) in spoil::DERIVED_ROWS.into_iter().enumerate() {
        let report = scrub_after(spoil);
        assert_eq!(
            (report.repaired, report.inconsistencies),
            (1, 0),
            "table {number}"
        );
    }
}

#[test]
fn a_scrub_does_not_hide_a_lost_extent_or_name() {
    for spoil in spoil::SOURCE_ROWS {
        let report = scrub_after(spoil);
        assert!(
            report.repaired == 0 && report.inconsistencies > 1,
            "{report:?}"
        );
    }
}
