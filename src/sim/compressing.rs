//! Compression in a schedule, and the tests of it.

use super::bench::{Bench, CAPACITY};
use super::ops::Op::*;
use super::ops::{self, Pick, of_kind};
use super::run::Run;
use super::schedule::Step::*;
use super::schedule::{Rig, Schedule, Shape};
use super::search::{assert_all_pass, seeds, visit_every_crash_point};
use super::{Verdict, must, require};
use crate::buf::PAGE;
use crate::catalog::{Inherited, compression, stripes};
use crate::code::CodeKind::*;
use crate::daemon::choices;
use crate::error::Error;
use crate::format::frames::{Compression, Frame};
use crate::format::rows::ROOT;
use crate::fs::{Allocate, Fs};
use crate::ids::{Ino, StripeId};
use crate::jobs;
use crate::pool::Flush;

const PUNCH: Allocate = Allocate {
    zero: true,
    keep_size: true,
};

fn set(fs: &Fs, dir: Ino, method: Compression) -> crate::error::Result<()> {
    choices::set(
        fs,
        dir,
        &[(Compression::SETTING.into(), method.name().into())],
    )
}

impl Run {
    pub fn set_compression(&mut self, dir: Pick, method: Compression) -> Verdict {
        let dir = of_kind(&self.model, libc::S_IFDIR, dir).expect("there is a root");
        self.acknowledge(set(&self.daemon().fs, dir, method))
    }

    /// On sound disks with room, a walk comes to its end.
    pub fn check_compression(&mut self) -> Verdict {
        let pool = &self.daemon().pool;
        let may_wait = self.may_be_full() || pool.catalog().era().shown.is_some();
        let left = must("status", pool.read(compression::progress))?;
        require!(may_wait || left.is_none(), "compressing stands at {left:?}");
        Ok(())
    }
}

/// Compression, encryption or both, on top of each other kind of bad luck.
#[test]
fn seeded_compressed_and_encrypted_pools_survive_faults() {
    assert_all_pass(seeds(240), |seed| {
        let kinds = [
            Schedule::faulty,
            Schedule::faulty,
            Schedule::neglected,
            Schedule::with_a_fast_disk,
        ];
        let mut schedule = kinds[seed as usize / 3 % 4](seed);
        if seed % 5 == 0 {
            schedule = schedule.with_layouts();
        }
        match seed % 3 {
            0 => schedule.with_compression(),
            1 => schedule.with_encryption(),
            _ => schedule.with_compression().with_encryption(),
        }
    });
}

#[test]
fn seeded_operations_with_both_reach_a_plain_mirror() {
    assert_all_pass(seeds(3), |seed| {
        Schedule::mirrored(seed)
            .with_compression()
            .with_encryption()
    });
}

#[test]
fn every_crash_point_of_compressing_old_data() {
    let setup = [
        SetCompression(0, Compression::Lz4),
        Do(Append(0, 30_000)),
        Do(Append(1, 25_000)),
        Commit(Flush::Seal),
        SetCompression(0, Compression::Zstd),
    ];
    let setup = Schedule::of(0, Rig::new(Shape(Rs, 2, 1), 3), &setup);
    assert!(visit_every_crash_point(&setup, &[Arrange(8)]) > 20);
}

fn used(bench: &Bench) -> u64 {
    bench.daemon.pool.commit(Flush::Seal).unwrap();
    bench.daemon.fs.disk_free().unwrap().used_bytes
}

#[test]
fn deleting_a_file_frees_what_it_took_and_no_more() {
    const LEN: usize = CAPACITY / 2;
    let bench = Bench::new();
    let (fs, noise) = (
        &bench.daemon.fs,
        ops::noise(&mut fastrand::Rng::with_seed(1), LEN),
    );
    set(fs, ROOT, Compression::Zstd).unwrap();
    bench.file("dull", LEN);
    fs.write(bench.file("noise", 0), 0, &noise, None).unwrap();
    assert!((LEN + 2 * PAGE..LEN + LEN / 8).contains(&(used(&bench) as usize)));
    assert_eq!(bench.placements().len(), 1);
    let ino = fs.lookup(ROOT, b"dull").unwrap().unwrap().ino;
    fs.allocate(ino, 0..LEN as u64, PUNCH).unwrap();
    assert_eq!(used(&bench), LEN as u64);
    assert_eq!(
        bench.daemon.pool.read(stripes::totals).unwrap().dead_bytes,
        0
    );
}

#[test]
fn arranging_follows_the_setting_both_ways_and_waits_for_room() {
    let bench = Bench::on_disks_of(16 << 20);
    let (fs, pool) = (&bench.daemon.fs, &bench.daemon.pool);
    let arrange = |method| {
        set(fs, ROOT, method).unwrap();
        assert!(bench.daemon.jobs.recompress(ROOT).unwrap());
        bench.finish_jobs();
        jobs::outdated(pool, ROOT).unwrap().left_bytes
    };
    let ino = bench.file("first", 3 * CAPACITY + 5);
    used(&bench);
    assert_eq!(
        (arrange(Compression::Lz4), used(&bench) < 100_000),
        (0, true)
    );
    assert_eq!(
        (arrange(Compression::Off), used(&bench)),
        (0, 3 * CAPACITY as u64 + 5)
    );

    assert_eq!(arrange(Compression::Zstd), 0);
    for part in 3..100 {
        fs.write(ino, (part * CAPACITY) as u64, &vec![7; CAPACITY], None)
            .unwrap();
    }
    set(fs, ROOT, Compression::Off).unwrap();
    assert!(
        matches!(bench.daemon.jobs.recompress(ROOT), Err(Error::Refused(_))),
        "50 MiB do not fit"
    );

    // Nor does a job that has begun take what is left.
    fs.allocate(ino, 40 * CAPACITY as u64..1 << 40, PUNCH)
        .unwrap();
    assert!(bench.daemon.jobs.recompress(ROOT).unwrap());
    bench.file("plain", 30 * CAPACITY);
    let before = used(&bench);
    bench.finish_jobs();
    assert!(used(&bench) == before && pool.read(compression::progress).unwrap().is_some());
    fs.allocate(
        fs.lookup(ROOT, b"plain").unwrap().unwrap().ino,
        0..1 << 40,
        PUNCH,
    )
    .unwrap();
    pool.sync().unwrap();
    bench.finish_jobs();
    assert_eq!(used(&bench), 40 * CAPACITY as u64);
    assert!(fs.read(ino, 0, 40 * CAPACITY).unwrap() == vec![7; 40 * CAPACITY]);
}

#[test]
fn files_that_become_whole_leave_room_for_others() {
    let bench = Bench::on_disks_of(16 << 20);
    let fs = &bench.daemon.fs;
    set(fs, ROOT, Compression::Zstd).unwrap();
    (0..100).for_each(|name| _ = bench.file(&name.to_string(), CAPACITY));
    choices::set(fs, ROOT, &[("layout".into(), "whole".into())]).unwrap();
    bench.daemon.jobs.arrange(Some(ROOT)).unwrap();
    bench.finish_jobs();
    let (used, available) = (used(&bench), fs.disk_free().unwrap().available_bytes);
    assert!(
        (used / 10..used / 4).contains(&available),
        "{available} beside {used}"
    );
}

#[test]
fn a_frame_that_claims_too_much_is_refused() {
    let bench = Bench::new();
    set(&bench.daemon.fs, ROOT, Compression::Lz4).unwrap();
    let (ino, pool) = (bench.file("file", CAPACITY), &bench.daemon.pool);
    used(&bench);
    let id = pool.read(|view| stripes::first_from(view, StripeId::MIN));
    let forge = |txn: &mut _| {
        stripes::edit_placement(txn, id.clone()?.unwrap(), |it| {
            let (packed, method) = (0..it.packed_len() as usize, Compression::Lz4);
            let frame = Frame {
                data: 0..CAPACITY,
                packed,
                method,
            };
            it.compressed.as_mut().unwrap().frames = [frame].into_iter().collect();
        })
    };
    pool.change(forge).unwrap();
    assert!(matches!(
        bench.daemon.fs.read(ino, 0, 10),
        Err(Error::Corrupt(_))
    ));
}
