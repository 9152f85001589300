//! Healing without a person, the share that jobs take, and changes of the block size.

mod every_crash_point;

use std::sync::Arc;

use parking_lot::Mutex;

use super::admin::MINUTE;
use super::impostors::INVISIBLE;
use super::ops::Op::Append;
use super::ops::noise;
use super::run;
use super::schedule::Mishap::{RestoreAll, Unplug};
use super::schedule::Step::{self, AddSpare, Commit, Do, Neglect, ResizeBlocks, Suffer, Work};
use super::schedule::{Rig, Schedule, Shape};
use super::search::{assert_all_pass, seeds, visit_every_crash_point};
use crate::catalog::settings::{self, Setting};
use crate::catalog::{progress, stripes};
use crate::code::CodeKind::Rs;
use crate::daemon::inspection;
use crate::daemon::status::{PoolState, Status};
use crate::data::Urgency;
use crate::format::files;
use crate::format::rows::ROOT;
use crate::fs::{Caller, Node};
use crate::ids::{Ino, PoolId};
use crate::pool::{Flush, membership, standby};
use crate::replica::Access;
use crate::runtime::Runtime;
use crate::testing::{Fault, Instance, SharedMachine};

const THREE: Rig = Rig::new(Shape(Rs, 2, 1), 3);
const THREE_ON_FOUR: Rig = Rig::new(Shape(Rs, 2, 1), 4);
const FOUR_ON_SIX: Rig = Rig::new(Shape(Rs, 2, 2), 6);

#[test]
fn seeded_neglect() {
    assert_all_pass(seeds(120), Schedule::neglected);
}

/// A pool with one file, that nobody looks after.
struct Cellar {
    machine: SharedMachine,
    id: PoolId,
    rig: Rig,
    daemon: Instance,
    file: (Ino, Vec<u8>),
}

impl Cellar {
    fn new(rig: Rig) -> Cellar {
        Cellar::holding(rig, |_| 400_000)
    }

    /// `len` is told what is available.
    fn holding(rig: Rig, len: fn(u64) -> u64) -> Cellar {
        let (machine, id) = run::created(rig);
        let machine = Arc::new(Mutex::new(machine));
        let daemon = Instance::start(&machine, id, Access::default(), Some(1)).unwrap();
        let node = Node {
            mode: libc::S_IFREG,
            ..Node::default()
        };
        let ino = daemon
            .fs
            .make(Caller::default(), ROOT, Some(b"a"), node)
            .unwrap()
            .ino;
        let mut cellar = Cellar {
            machine,
            id,
            rig,
            daemon,
            file: (ino, Vec::new()),
        };
        let len = len(cellar.status().available_bytes) as usize;
        cellar.file.1 = noise(&mut fastrand::Rng::with_seed(1), len);
        for (at, piece) in (0..).step_by(16 << 10).zip(cellar.file.1.chunks(16 << 10)) {
            cellar.daemon.fs.write(ino, at, piece, None).unwrap();
        }
        cellar.daemon.pool.sync().unwrap();
        cellar.pass(0);
        cellar
    }

    fn remount(&mut self) {
        self.machine.lock().restart(true);
        self.daemon = Instance::start(&self.machine, self.id, Access::default(), Some(2)).unwrap();
    }

    fn status(&self) -> Status {
        inspection::status(
            &self.daemon.pool,
            &self.daemon.jobs,
            Some(("/pool".as_ref(), Default::default())),
        )
        .unwrap()
    }

    /// Lets time pass, without a job.
    fn sleep(&self, minutes: u32) {
        let _ = self.daemon.pool.monitor().look(false);
        self.daemon.clock().block_for(MINUTE * minutes);
        let _ = self.daemon.pool.monitor().look(false);
    }

    fn step(&self) -> bool {
        self.daemon.jobs.step(Urgency::Idle).unwrap()
    }

    fn pass(&self, minutes: u32) {
        self.sleep(minutes);
        assert!((0..2000).any(|_| !self.step()), "the jobs never end");
    }

    fn unplug(&self, bay: usize) {
        let machine = &mut *self.machine.lock();
        machine.bays[bay].unplug(&mut machine.rng);
    }

    fn restore(&self, bay: usize) {
        self.machine.lock().bays[bay].restore();
    }

    fn add_spare(&self, kib: u64) -> usize {
        let bay = self.machine.lock().install(kib << 10);
        standby::add_spare(&self.daemon.pool, self.daemon.backing(bay)).unwrap();
        bay
    }

    fn set(&self, setting: Setting, value: &str) {
        let set = self.daemon.pool.change(|txn| {
            settings::set(txn, setting, value);
            Ok(())
        });
        set.unwrap();
    }

    #[track_caller]
    fn assert_healthy_on(&self, bays: &[usize]) {
        let status = self.status();
        let mut paths = Vec::from_iter(status.disks.iter().map(|it| it.path.clone()));
        paths.sort();
        assert_eq!(
            paths,
            Vec::from_iter(bays.iter().map(|bay| format!("/{bay}"))),
            "{status:#?}"
        );
        assert_eq!(
            (status.state, status.tolerates),
            (PoolState::Healthy, self.rig.shape.2 as u64)
        );
        assert!(
            status.disks.iter().all(|it| it.used_bytes > 0) && status.warnings.is_empty(),
            "{status:#?}"
        );
        let (ino, bytes) = &self.file;
        assert!(self.daemon.fs.read(*ino, 0, bytes.len()).unwrap() == *bytes);
    }

    /// Also checks that waiting in vain writes nothing.
    #[track_caller]
    fn assert_cannot_heal(&self, why: &str) {
        self.pass(31);
        let calls = self.machine.lock().calls;
        self.pass(31);
        let status = self.status();
        assert!(
            status.awaited.is_empty() && status.healing[0].blocked.as_ref().unwrap().contains(why),
            "{status:#?}"
        );
        assert_eq!(self.machine.lock().calls, calls);
    }
}

#[test]
fn a_pool_heals_when_the_time_is_up_and_takes_the_disk_back_after_a_power_cut() {
    let mut cellar = Cellar::new(THREE_ON_FOUR);
    cellar.unplug(1);
    cellar.pass(29);
    assert_eq!(cellar.status().healing[0].seconds_left, Some(60));
    cellar.pass(1);
    cellar.assert_healthy_on(&[0, 2, 3]);
    assert!(cellar.status().awaited[0].rebuilt);
    cellar.restore(1);
    cellar.remount();
    cellar.pass(0);
    cellar.assert_healthy_on(&[0, 1, 2, 3]);
    assert!(cellar.status().awaited.is_empty());
}

#[test]
fn each_absence_gets_the_whole_time() {
    let cellar = Cellar::new(THREE_ON_FOUR);
    for _ in 0..3 {
        cellar.unplug(1);
        cellar.pass(20);
        assert!(cellar.status().awaited.is_empty());
        cellar.restore(1);
        cellar.pass(0);
    }
}

#[test]
fn a_disk_that_returns_during_healing_keeps_its_blocks() {
    let cellar = Cellar::new(THREE_ON_FOUR);
    let held = cellar.status().disks[1].used_bytes;
    cellar.unplug(1);
    cellar.sleep(31);
    assert!(cellar.step() && !cellar.status().awaited[0].rebuilt);
    cellar.restore(1);
    cellar.sleep(0);
    assert!(cellar.step());
    assert_eq!(cellar.status().disks[1].used_bytes, held);
    cellar.pass(0);
    cellar.assert_healthy_on(&[0, 1, 2, 3]);
}

#[test]
fn the_smallest_spare_that_is_large_enough_takes_over() {
    let mut cellar = Cellar::holding(THREE, |_| 2_000_000);
    let spares = [1000, 64 << 10, 8 << 10].map(|kib| cellar.add_spare(kib));
    cellar.remount();
    cellar.unplug(0);
    cellar.pass(29);
    assert!(
        spares
            .iter()
            .all(|&bay| cellar.machine.lock().bays[bay].volume.files().count() == 0)
    );
    cellar.pass(1);
    cellar.assert_healthy_on(&[1, 2, spares[2]]);
    assert_eq!(cellar.status().spares.len(), 2);
}

#[test]
fn a_spare_that_takes_no_writes_is_passed_over() {
    let cellar = Cellar::new(THREE_ON_FOUR);
    let spare = cellar.add_spare(64 << 10);
    cellar.machine.lock().bays[spare].arm(Fault::ReadOnly, 0, u32::MAX);
    cellar.unplug(0);
    cellar.pass(31);
    cellar.assert_healthy_on(&[1, 2, 3]);
    assert!(cellar.status().spares[0].error.is_some());
}

#[test]
fn a_disk_that_the_user_has_given_up_stays_out() {
    let cellar = Cellar::new(FOUR_ON_SIX);
    let pool = &cellar.daemon.pool;
    cellar.unplug(0);
    membership::remove(pool, 0).unwrap();
    cellar.unplug(1);
    cellar.pass(31);
    let awaited = pool.read(|view| standby::all(pool, view)).unwrap();
    standby::dismiss(pool, awaited[0].disk).unwrap();
    (0..2).for_each(|bay| cellar.restore(bay));
    cellar.pass(5);
    cellar.assert_healthy_on(&[2, 3, 4, 5]);
}

#[test]
fn a_disk_that_was_written_apart_is_not_taken_back() {
    let cellar = Cellar::new(THREE_ON_FOUR);
    let elsewhere = Arc::new(Mutex::new(cellar.machine.lock().clone()));
    let rival = Instance::start(&elsewhere, cellar.id, Access::default(), Some(9)).unwrap();
    rival.fs.write(cellar.file.0, 0, b"apart", None).unwrap();
    rival.fs.close().unwrap();
    cellar.unplug(1);
    cellar.pass(31);
    cellar.machine.lock().bays[1] = elsewhere.lock().bays[1].clone();
    cellar.pass(5);
    cellar.pass(5);
    let status = cellar.status();
    assert!(
        status.disks.len() == 3 && status.warnings[0].contains("made apart"),
        "{status:#?}"
    );
    let contents = |machine: &SharedMachine| {
        let volume = &machine.lock().bays[1].volume;
        Vec::from_iter(volume.files().map(|name| volume.contents(name)))
    };
    assert!(contents(&cellar.machine) == contents(&elsewhere));
}

#[test]
fn healing_does_not_start_where_it_would_do_harm() {
    let narrow = Cellar::new(THREE);
    narrow.unplug(0);
    narrow.assert_cannot_heal("fewer than 3 other disks");

    // A `remove` would just fit.
    let rig = Rig {
        disk_kib: 3000,
        ..THREE_ON_FOUR
    };
    let full = Cellar::holding(rig, |available| available * 730 / 1000);
    full.unplug(0);
    full.assert_cannot_heal("over 95% full");
    membership::remove(&full.daemon.pool, 0).unwrap();

    let shaken = Cellar::new(FOUR_ON_SIX);
    (0..2).for_each(|bay| shaken.unplug(bay));
    shaken.assert_cannot_heal("2 disks went at once");
    shaken.restore(0);
    shaken.pass(0);
    shaken.assert_healthy_on(&[0, 2, 3, 4, 5]);
}

#[test]
fn a_wrong_block_is_not_passed_on_while_the_right_one_is_awaited() {
    for returns in [true, false] {
        let cellar = Cellar::new(THREE);
        cellar.add_spare(64 << 10);
        {
            let volume = &mut cellar.machine.lock().bays[0].volume;
            let name = volume
                .files()
                .find(|it| it.contains(files::BLOCKS))
                .unwrap()
                .to_owned();
            volume.xor(&name, 100, &INVISIBLE);
        }
        cellar.unplug(1);
        cellar.pass(31);
        let (status, pool) = (cellar.status(), &cellar.daemon.pool);
        assert!(
            status.lost_stripes == 0 && !status.awaited[0].rebuilt,
            "{status:#?}"
        );
        if returns {
            cellar.restore(1);
            cellar.pass(0);
            cellar.daemon.jobs.start_scrub().unwrap();
            cellar.pass(0);
            let (ino, bytes) = &cellar.file;
            assert!(cellar.daemon.fs.read(*ino, 0, bytes.len()).unwrap() == *bytes);
        } else {
            let awaited = pool.read(|view| standby::all(pool, view)).unwrap();
            standby::dismiss(pool, awaited[0].disk).unwrap();
            cellar.pass(0);
        }
        let status = cellar.status();
        assert!(
            status.leaving.is_empty() && status.lost_stripes == u64::from(!returns),
            "{status:#?}"
        );
    }
}

#[test]
fn no_stripe_is_given_up_that_an_awaited_disk_would_save() {
    let cellar = Cellar::holding(Rig::new(Shape(Rs, 2, 1), 5), |_| 2_000_000);
    cellar.unplug(1);
    cellar.sleep(31);
    assert!(cellar.step());
    membership::remove(&cellar.daemon.pool, 0).unwrap();
    cellar.unplug(0);
    cellar.pass(0);
    let status = cellar.status();
    assert!(
        status.lost_stripes == 0 && !status.awaited[0].rebuilt,
        "{status:#?}"
    );
    cellar.restore(1);
    cellar.pass(0);
    cellar.assert_healthy_on(&[1, 2, 3, 4]);
}

#[test]
fn a_small_spare_comes_last_and_does_not_lift_the_limit_on_filling() {
    let roomy = Cellar::holding(THREE_ON_FOUR, |_| 4_000_000);
    let spares = [1000, 64 << 10].map(|kib| roomy.add_spare(kib));
    roomy.unplug(0);
    roomy.pass(31);
    roomy.assert_healthy_on(&[1, 2, 3, spares[1]]);

    let narrow = Cellar::holding(THREE, |_| 2_000_000);
    narrow.add_spare(1000);
    narrow.unplug(0);
    narrow.assert_cannot_heal("the spare /3 is too small");

    let rig = Rig {
        disk_kib: 30_000,
        ..THREE_ON_FOUR
    };
    let full = Cellar::holding(rig, |available| available * 740 / 1000);
    full.add_spare(1000);
    full.unplug(0);
    full.assert_cannot_heal("too small to take over, and the other disks would be over 95% full");
}

#[test]
fn a_try_to_heal_that_fails_starts_no_rebalance() {
    let cellar = Cellar::new(THREE);
    let spare = cellar.add_spare(64 << 10);
    cellar.machine.lock().bays[spare].arm(Fault::ReadOnly, 0, u32::MAX);
    cellar.unplug(0);
    cellar.sleep(31);
    while cellar.step() {
        assert_eq!(
            cellar
                .daemon
                .pool
                .read(progress::get)
                .unwrap()
                .rebalance_cursor,
            None
        );
    }
    assert!(cellar.status().spares[0].error.is_some());
}

#[test]
fn force_takes_an_awaited_disk_back_into_a_pool_without_a_quorum() {
    let mut cellar = Cellar::new(Rig::new(Shape(Rs, 2, 2), 5));
    cellar.unplug(0);
    cellar.pass(31);
    (1..3).for_each(|bay| cellar.unplug(bay));
    cellar.remount();
    cellar.restore(0);
    let take_back =
        |force| standby::take_back_from(&cellar.daemon.pool, &cellar.daemon.backing(0), force);
    assert!(
        take_back(false)
            .unwrap_err()
            .to_string()
            .contains("--force")
    );
    assert!(take_back(true).unwrap() && cellar.status().read_only.is_none());
    (1..3).for_each(|bay| cellar.restore(bay));
    cellar.remount();
    cellar.pass(0);
    cellar.assert_healthy_on(&[0, 1, 2, 3, 4]);
}

#[test]
fn the_time_without_a_quorum_does_not_count() {
    let cellar = Cellar::new(THREE_ON_FOUR);
    (0..2).for_each(|bay| cellar.unplug(bay));
    cellar.sleep(600);
    cellar.restore(0);
    cellar.pass(1);
    assert_eq!(cellar.status().healing[0].seconds_left, Some(29 * 60));
}

#[test]
fn healing_can_be_turned_off_and_on() {
    let cellar = Cellar::new(THREE_ON_FOUR);
    cellar.set(Setting::HealAfter, "never");
    cellar.unplug(0);
    cellar.pass(100_000);
    assert_eq!(cellar.status().healing[0].seconds_left, None);
    cellar.set(Setting::HealAfter, "2d");
    cellar.pass(0);
    cellar.assert_healthy_on(&[1, 2, 3]);
}

#[test]
fn jobs_stop_yielding_while_no_further_loss_is_survived() {
    let cellar = Cellar::new(Rig::new(Shape(Rs, 2, 2), 7));
    let (pool, share) = (&cellar.daemon.pool, || cellar.daemon.jobs.share().unwrap());
    assert_eq!(share(), 33);
    cellar.set(Setting::JobShare, "10");
    cellar.unplug(0);
    membership::remove(pool, 0).unwrap();
    assert_eq!((cellar.status().tolerates, share()), (1, 10));
    cellar.unplug(1);
    cellar.sleep(0);
    assert_eq!((cellar.status().tolerates, share()), (0, 100));
    cellar.pass(0);
    assert_eq!(share(), 10);
}

#[test]
fn a_new_block_size_rewrites_every_stripe_and_keeps_the_journal() {
    let mut cellar = Cellar::holding(THREE, |_| 2_000_000);
    let length = |cellar: &Cellar, file: &str| {
        let volume = &cellar.machine.lock().bays[0].volume;
        volume
            .size(volume.files().find(|it| it.ends_with(file)).unwrap())
            .unwrap()
    };
    let (journal, reserve) = (length(&cellar, "journal"), length(&cellar, "reserve"));
    for (kib, count) in [(512, 2), (32, 31)] {
        crate::pool::shape::reshape(&cellar.daemon.pool, None, Some(kib << 10), false).unwrap();
        assert_eq!(length(&cellar, "reserve") > 3 * reserve, kib == 512);
        cellar.remount();
        assert_eq!(cellar.status().shapes.len(), 2);
        cellar.pass(0);
        let shapes = cellar.status().shapes;
        assert_eq!(
            (shapes.len(), shapes[0].block_size, shapes[0].stripes),
            (1, kib << 10, count)
        );
        assert_eq!(length(&cellar, "journal"), journal);
        cellar.assert_healthy_on(&[0, 1, 2]);
    }
    let refused = crate::pool::shape::reshape(&cellar.daemon.pool, None, Some(16 << 20), false);
    assert!(refused.unwrap_err().to_string().contains("lacks the room"));
    assert_eq!(
        cellar.daemon.pool.read(stripes::totals).unwrap().live_bytes,
        2_000_000
    );
}
