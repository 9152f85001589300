//! Two threads that cross at a chosen call to a disk.

use std::sync::{Arc, mpsc};
use std::thread;

use super::bench::{BLOCK, Bench, CAPACITY};
use crate::code::CodeRequest;
use crate::data::Phase;
use crate::error::Error;
use crate::format::rows::ROOT;
use crate::fs::{AttrChanges, Caller};
use crate::ids::Ino;
use crate::pool::{Flush, membership};
use crate::testing::Fault;

/// Runs `work`, and `other` before the disks' call of that number. `None` if there are not so many.
fn crossing<A, B: Send + 'static>(
    bench: &Bench,
    call: u32,
    work: impl FnOnce() -> A,
    other: impl Fn() -> B + Send + Sync + 'static,
) -> Option<(A, B)> {
    let (sender, outcome) = mpsc::channel();
    let interlude = Arc::new(move || sender.send(other()).unwrap());
    bench.machine.lock().interlude = Some((call, interlude));
    let result = work();
    bench.machine.lock().interlude = None;
    Some((result, outcome.try_recv().ok()?))
}

/// A pool that the file "big" has filled, that file, and an empty one.
fn full() -> (Bench, Ino, Ino) {
    let bench = Bench::on_disks_of(4 << 20);
    let (big, new, fs) = (bench.file("big", 0), bench.file("new", 0), &bench.daemon.fs);
    let mut offsets = (0..).step_by(CAPACITY);
    let refusal = offsets.find_map(|at| fs.write(big, at, &vec![7; CAPACITY], None).err());
    assert_eq!(refusal, Some(Error::NoSpace));
    (bench, big, new)
}

#[test]
fn a_write_gets_the_room_of_a_file_that_is_deleted_while_it_looks_for_some() {
    let attempt = |call| {
        let (bench, big, new) = full();
        let fs = bench.daemon.fs.without_waiting();
        fs.release(big, 1);
        // More than is kept back for overwrites.
        let write = || bench.daemon.fs.write(new, 0, &vec![7; 3 * CAPACITY], None);
        crossing(&bench, call, write, move || fs.remove(ROOT, b"big", false))
    };
    let outcomes = Vec::from_iter((0..).map_while(attempt));
    assert!(!outcomes.is_empty());
    assert_eq!(outcomes, vec![(Ok(()), Ok(())); outcomes.len()]);
}

#[test]
fn a_write_gets_the_room_of_a_deleted_file_that_is_not_freed_yet() {
    let (bench, big, new) = full();
    let fs = &bench.daemon.fs;
    fs.remove(ROOT, b"big", false).unwrap();
    assert!(fs.release(big, 1));
    assert_eq!(fs.write(new, 0, &vec![7; CAPACITY], None), Ok(()));
}

#[test]
fn a_write_beside_a_reshape_gets_no_block_that_is_too_long() {
    let attempt = |call| {
        let bench = Bench::new();
        let (ino, pool) = (bench.file("a", 0), bench.daemon.pool.clone());
        let reshape = || {
            crate::pool::shape::reshape(
                &bench.daemon.pool,
                Some(&CodeRequest::new(1, 3)),
                None,
                false,
            )
        };
        let write =
            move || (pool.data().writer()).write(ino, 0, &vec![7; CAPACITY - 1], |_, _| Ok(()));
        let (reshaped, obstacle) = crossing(&bench, call, reshape, write)?;
        reshaped.and(bench.daemon.pool.commit(Flush::Seal)).unwrap();
        let longest = bench.placements().iter().map(|it| it.block_len).max();
        assert!(longest <= Some(BLOCK as u32), "call {call}: {longest:?}");
        Some(obstacle.unwrap())
    };
    let obstacles = Vec::from_iter((0..).step_by(7).map_while(attempt));
    assert!(obstacles.contains(&None));
}

#[test]
fn a_write_outlasts_a_checkpoint_that_has_taken_all_disks_out() {
    let bench = Bench::new();
    let (ino, pool) = (bench.file("a", 3 * CAPACITY), &bench.daemon.pool);
    let has_failed = || pool.data().buffer().look(|it| it.has(Phase::Held));
    let committing = pool.replicas().lock();
    pool.disks().all().iter().for_each(|disk| disk.drop_out());
    thread::scope(|scope| {
        let writer = scope.spawn(|| bench.daemon.fs.write(ino, 0, &[7], None));
        while !has_failed() && !writer.is_finished() {
            thread::yield_now();
        }
        pool.disks().all().iter().for_each(|it| it.set_writable());
        drop(committing);
        assert_eq!(writer.join().unwrap(), Ok(()));
    });
}

#[test]
fn a_read_of_many_extents_that_meets_a_truncation_ends_early() {
    let bench = Bench::new();
    let (ino, fs) = (bench.file("patched", 3000), bench.daemon.fs.clone());
    (0..1500).for_each(|at| fs.write(ino, 2 * at, &[7], None).unwrap());
    bench.daemon.pool.commit(Flush::Seal).unwrap();
    let truncate = move || {
        let changes = AttrChanges {
            size: Some(0),
            ..AttrChanges::default()
        };
        fs.setattr(Caller::default(), ino, changes).unwrap();
    };
    bench.machine.lock().interlude = Some((0, Arc::new(truncate)));
    assert_eq!(bench.daemon.fs.read(ino, 0, 3000).unwrap(), vec![7; 1024]);
}

#[test]
fn a_small_read_sees_each_change_to_an_extent_that_was_just_read() {
    let bench = Bench::new();
    let (ino, fs) = (bench.file("a", CAPACITY), &bench.daemon.fs);
    bench.daemon.pool.commit(Flush::Seal).unwrap();
    let read = |at| fs.read(ino, at, 2).unwrap().to_vec();
    assert_eq!([read(0), read(100)], [[7, 7]; 2]);
    fs.write(ino, 101, &[8], None).unwrap();
    assert_eq!([read(100), read(200)], [[7, 8], [7, 7]]);
    let changes = AttrChanges {
        size: Some(201),
        ..AttrChanges::default()
    };
    fs.setattr(Caller::default(), ino, changes).unwrap();
    assert_eq!(read(200), [7]);
}

#[test]
fn a_disk_that_fails_once_while_it_is_replaced_leaves_the_pool_writable() {
    let attempt = |after| {
        let bench = Bench::new();
        let (pool, bay) = (&bench.daemon.pool, bench.machine.lock().install(64 << 20));
        // The quorum of the old roster now needs the disk that is leaving.
        bench.machine.lock().bays[3].unplugged = true;
        bench.machine.lock().bays[0].arm(Fault::SyncError, after, 1);
        let replaced = membership::replace(pool, 0, bench.daemon.backing(bay), false);
        assert_eq!(pool.monitor().look(true), Ok(()), "sync {after}");
        assert!(pool.membership().is_writable(), "sync {after}");
        bench.finish_jobs();
        assert!(pool.roster().leaving().is_empty(), "sync {after}");
        replaced.is_err() && pool.roster().get(0).is_none()
    };
    assert!(Vec::from_iter((0..12).map(attempt)).contains(&true));
}
