//! Snapshots, clones and streams: seeded lives, every crash point, and what a schedule does not reach.

use super::super::bench::{Bench, CAPACITY};
use super::super::ops::Kind::Directory;
use super::super::snapshots::{receive, stream};
use super::*;
use crate::catalog::{snapshots, spoil};
use crate::error::Error;
use crate::format::rows::ROOT;
use crate::fs::{AttrChanges, Caller};
use crate::jobs::lost_files;
use crate::snapshots::commands;

#[test]
fn a_second_pool_follows_a_busy_one() {
    assert_all_pass(seeds(6), Schedule::mirrored);
}

mod every_crash_point {
    use super::*;

    /// More than one step of a rollback undoes.
    const CHANGES: [Step; 8] = [
        Do(Write(0, 3000, 9000)),
        Do(Copy(None, (1, 100), (0, 24_000), 20_000)),
        Do(Make((0, 2), Directory)),
        Do(Move((0, 1), (1, 0), Rename::Replace)),
        Do(PutXattr(1, 0, 100, SetXattr::Any)),
        Scatter(1),
        Do(Truncate(1, 12_000)),
        Commit(Seal),
    ];

    fn visit(rig: Rig, setup: &[&[Step]], workload: &[Step]) {
        let setup = [&FILLED[..], &[Snapshot(0)], &setup.concat()].concat();
        assert!(visit_every_crash_point(&Schedule::of(0, rig, &setup), workload) > 5);
    }

    #[test]
    fn of_a_snapshot_and_a_clone() {
        let workload = [
            Do(Append(0, 300)),
            Snapshot(1),
            Do(Copy(Some(0), (0, 0), (1, 50), 30_000)),
            Do(Unlink((0, 0))),
            SyncPool,
        ];
        visit(THREE, &[], &workload);
    }

    #[test]
    fn of_deleting_a_snapshot() {
        visit(
            THREE,
            &[&CHANGES, &[Snapshot(1)]],
            &[DeleteSnapshot(1), Work(6), SyncPool],
        );
    }

    #[test]
    fn of_a_rollback() {
        visit(
            THREE,
            &[&CHANGES, &[Snapshot(1), Do(Unlink((0, 0)))]],
            &[RollBack(1), Work(6)],
        );
    }

    #[test]
    fn of_receiving() {
        visit(
            THREE,
            &[&CHANGES, &[Snapshot(1), Send, RollBack(1), Work(9)]],
            &[Receive(60), Receive(100)],
        );
    }

    #[test]
    fn of_giving_a_stream_up() {
        visit(
            THREE,
            &[&CHANGES, &[Snapshot(1), Send, RollBack(1), Receive(90)]],
            &[Do(Append(0, 10)), SyncPool],
        );
    }

    #[test]
    fn of_a_reshape_and_the_cleaner_under_a_snapshot() {
        visit(
            THREE_ON_FOUR,
            &[&CHANGES],
            &[Reshape(Shape(Clay, 2, 2)), Work(6), Clean],
        );
    }
}

fn used_and_available(bench: &Bench) -> (u64, u64) {
    let free = bench.daemon.fs.disk_free().unwrap();
    (free.used_bytes, free.available_bytes)
}

#[test]
fn a_pool_that_snapshots_have_filled_can_delete_one_and_write_again() {
    let bench = Bench::on_disks_of(6 << 20);
    let (fs, ino) = (&bench.daemon.fs, bench.file("churned", CAPACITY));
    let churn = |round: u8| {
        commands::create(fs, &[b'a' + round], None)
            .and_then(|()| fs.write(ino, 0, &vec![round; CAPACITY], None))
    };
    assert_eq!(
        (0..26).find_map(|round| churn(round).err()),
        Some(Error::NoSpace)
    );
    // Until the metadata has taken its part of the margin too.
    let named = |count: u32| fs.link(ino, ROOT, format!("{count:0200}").as_bytes());
    assert!((0..60_000).any(|count| named(count).is_err()));
    commands::delete(fs, b"a").unwrap();
    commands::delete(fs, b"b").unwrap();
    for count in 0.. {
        if fs
            .remove(ROOT, format!("{count:0200}").as_bytes(), false)
            .is_err()
        {
            break;
        }
    }
    (b'c'..=b'e').for_each(|name| commands::delete(fs, &[name]).unwrap());
    assert_eq!(fs.write(ino, 0, &vec![99; CAPACITY], None), Ok(()));
}

#[test]
fn a_clone_takes_no_room_until_it_is_written_to() {
    let bench = Bench::new();
    let (fs, len) = (&bench.daemon.fs, 3 * CAPACITY as u64);
    let (source, target) = (bench.file("source", len as usize), bench.file("target", 0));
    assert_eq!(fs.copy_range((source, 0), (target, 0), u64::MAX), Ok(len));
    assert_eq!(used_and_available(&bench).0, len);
    fs.write(source, 1000, &[1; 500], None).unwrap();
    assert_eq!(used_and_available(&bench).0, len + 500);
    fs.write(target, 1000, &[2; 500], None).unwrap();
    bench.daemon.pool.commit(Seal).unwrap();
    assert_eq!(used_and_available(&bench).0, len + 500);
    for ino in [source, target] {
        let emptied = AttrChanges {
            size: Some(0),
            ..AttrChanges::default()
        };
        fs.setattr(Caller::default(), ino, emptied).unwrap();
    }
    assert_eq!(
        (
            used_and_available(&bench).0,
            fs.pool().read(spoil::rows_of_the_past)
        ),
        (0, Ok(0))
    );
}

#[test]
fn lost_bytes_are_traced_through_clones_and_snapshots() {
    let bench = Bench::new();
    let (fs, pool) = (&bench.daemon.fs, &bench.daemon.pool);
    let (source, [clone, early]) = (
        bench.file("source", 9000),
        ["clone", "early"].map(|name| bench.file(name, 0)),
    );
    pool.sync().unwrap();
    commands::create(fs, b"one", None).unwrap();
    fs.copy_range((source, 0), (clone, 0), 9000).unwrap();
    fs.release(source, 1);
    fs.remove(ROOT, b"source", false).unwrap();
    commands::create(fs, b"two", None).unwrap();
    for bay in &mut bench.machine.lock().bays {
        bay.volume.rewrite("blocks", |file| file.fill(0));
    }
    fs.write(early, 0, b"unhurt", None).unwrap();
    bench.daemon.jobs.start_scrub().unwrap();
    bench.finish_jobs();
    let lost = Vec::from_iter(
        pool.read(lost_files)
            .unwrap()
            .into_iter()
            .map(|it| String::from_utf8(it).unwrap()),
    );
    assert_eq!(
        lost,
        [
            "clone",
            ".regenfs/snapshots/one/source",
            ".regenfs/snapshots/two/clone"
        ]
    );
    let refusal = stream(fs, b"one", None, None).unwrap_err().to_string();
    assert!(refusal.starts_with("cannot read source: "), "{refusal}");
}

#[test]
fn a_stream_can_be_passed_on() {
    let [first, second, third] = [(); 3].map(|()| Bench::new());
    let ino = first.file("file", 70_000);
    for (name, since) in [(&b"one"[..], None), (b"two", Some(&b"one"[..]))] {
        first.daemon.fs.write(ino, 30_000, name, None).unwrap();
        commands::create(&first.daemon.fs, name, None).unwrap();
        for (from, to) in [(&first, &second), (&second, &third)] {
            let bytes = stream(&from.daemon.fs, name, since, None).unwrap();
            assert_eq!(bytes.len() < 1000, since.is_some());
            receive(&to.daemon.fs, &bytes).unwrap();
        }
        assert_eq!(
            third.daemon.fs.read(ino, 0, 1 << 20),
            first.daemon.fs.read(ino, 0, 1 << 20)
        );
        assert_eq!(
            third.daemon.fs.getattr(ino).unwrap().inode.ctime,
            first.daemon.fs.getattr(ino).unwrap().inode.ctime
        );
    }
    assert_eq!(third.daemon.pool.read(snapshots::retained_bytes), Ok(3));
}

#[test]
fn a_file_that_is_sent_back_takes_no_number_that_an_older_snapshot_has() {
    let [here, there] = [(); 2].map(|()| Bench::new());
    let (fs, early) = (&here.daemon.fs, here.file("early", 10));
    commands::create(fs, b"one", None).unwrap();
    fs.release(early, 1);
    fs.remove(ROOT, b"early", false).unwrap();
    commands::create(fs, b"two", None).unwrap();
    receive(&there.daemon.fs, &stream(fs, b"two", None, None).unwrap()).unwrap();
    assert!(there.file("late", 10) > early);
}

#[test]
fn rows_that_make_no_sense_to_one_job_keep_no_rebuild_waiting() {
    let bench = Bench::new();
    let (fs, pool, ino) = (
        &bench.daemon.fs,
        &bench.daemon.pool,
        bench.file("file", 9000),
    );
    fs.copy_range((bench.file("source", 9000), 0), (ino, 0), 9000)
        .unwrap();
    commands::create(fs, b"one", None).unwrap();
    fs.write(ino, 0, &[1; 9000], None).unwrap();
    pool.change(spoil::SHARE_COUNTS).unwrap();
    commands::unlist(fs, b"one").unwrap();
    let bay = bench.machine.lock().install(64 << 20);
    crate::pool::membership::replace(pool, 0, bench.daemon.backing(bay), false).unwrap();
    let error = (0..100).find_map(|_| bench.daemon.jobs.step(crate::data::Urgency::Idle).err());
    assert!(
        matches!(error, Some(Error::Corrupt(_))) && pool.roster().leaving().is_empty(),
        "{error:?}"
    );
}
