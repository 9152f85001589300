//! What a pool does as time passes, on the simulator's clock.

use std::sync::mpsc;
use std::time::Duration;

use super::bench::{Bench, CAPACITY, SECOND};
use crate::catalog::progress;
use crate::data::Urgency;
use crate::disk::DEADLINE;
use crate::format::rows::ROOT;
use crate::fs::{Caller, Node};
use crate::ids::StripeId;
use crate::pool::{Flush, membership};
use crate::runtime::Runtime;
use crate::testing::{Fault, Instance};

#[test]
fn an_idle_pool_seals_within_a_second() {
    let bench = Bench::new();
    let ino = bench.file("a", 5000);
    bench.tick(5);
    assert_eq!(
        (bench.stripe_lengths(), bench.durable_size(ino)),
        (vec![], None)
    );
    bench.tick(5);
    assert_eq!(
        (bench.stripe_lengths(), bench.durable_size(ino)),
        (vec![5000], Some(5000))
    );
}

#[test]
fn a_pool_that_is_never_idle_commits_every_five_seconds() {
    let bench = Bench::new();
    let ino = bench.file("a", 0);
    for round in 0..3 {
        for offset in 50 * round..50 * (round + 1) {
            bench.daemon.fs.write(ino, offset, b"x", None).unwrap();
            bench.tick(1);
        }
        assert!(bench.durable_size(ino) > Some(50 * round), "round {round}");
    }
    assert!(bench.stripe_lengths().is_empty());
}

#[test]
fn a_cold_read_goes_round_a_disk_that_hangs() {
    let bench = Bench::new();
    let ino = bench.file("a", 5000);
    bench.daemon.pool.sync().unwrap();
    bench.hang(0, 3600 * SECOND);
    let read = || assert_eq!(bench.daemon.fs.read(ino, 0, 5000).unwrap(), [7; 5000][..]);
    let first = bench.timed(read);
    assert!(first > Duration::ZERO && first < SECOND / 4, "{first:?}");
    assert_eq!(bench.timed(read), Duration::ZERO, "it is avoided now");
}

#[test]
fn a_commit_waits_for_a_disk_until_the_deadline_and_no_longer() {
    for (hang, waited, writable) in [(DEADLINE / 2, DEADLINE / 2, 4), (DEADLINE * 2, DEADLINE, 3)] {
        let bench = Bench::new();
        let (ino, disks) = (bench.file("a", 5000), bench.daemon.pool.disks());
        bench.hang(1, hang);
        let took = bench.timed(|| bench.fsync(ino));
        assert!((waited..waited + SECOND).contains(&took), "{took:?}");
        assert_eq!(disks.writable().len(), writable);
        assert_eq!(bench.durable_size(ino), Some(5000));
        bench.tick(400);
        assert_eq!(disks.writable().len(), 4, "it is back");
    }
}

#[test]
fn an_fsync_lets_a_stream_fill_its_stripe() {
    let bench = Bench::new();
    let (film, note) = (bench.file("film", CAPACITY / 4), bench.file("note", 100));
    bench.stream(film, CAPACITY / 64);
    bench.fsync(note);
    let lengths = bench.stripe_lengths();
    assert!(
        matches!(lengths[..], [len] if len > CAPACITY / 64 * 63),
        "{lengths:?}"
    );
    assert_eq!(bench.durable_size(note), Some(100));
}

#[test]
fn an_fsync_does_not_wait_for_a_trickle_or_for_itself() {
    let bench = Bench::new();
    let own = bench.file("own", CAPACITY / 4);
    assert_eq!(bench.timed(|| bench.fsync(own)), Duration::ZERO);
    let (log, note) = (bench.file("log", CAPACITY / 4), bench.file("note", 100));
    bench.stream(log, 100);
    assert!(bench.timed(|| bench.fsync(note)) < SECOND / 20);
}

#[test]
fn reads_and_changes_go_on_while_a_checkpoint_waits_for_a_disk() {
    let bench = Bench::new();
    let (old, clock) = (bench.file("old", 5000), bench.daemon.clock());
    bench.daemon.pool.sync().unwrap();
    let (fs, own, began) = (
        bench.daemon.fs.without_waiting(),
        clock.clone(),
        clock.now(),
    );
    let (sender, outcome) = mpsc::channel();
    let meanwhile = move || {
        let made = fs.make(
            Caller::default(),
            ROOT,
            Some(b"new"),
            Node {
                mode: libc::S_IFDIR,
                ..Node::default()
            },
        );
        sender
            .send((made.is_ok(), fs.read(old, 0, 9).is_ok()))
            .unwrap();
    };
    let later = clock.held_while(move || own.now() < began + SECOND);
    later.spawn("program", Box::new(meanwhile)).unwrap();
    bench.hang(3, 5 * SECOND);
    bench.daemon.pool.commit(Flush::Checkpoint).unwrap();
    assert_eq!(outcome.try_recv(), Ok((true, true)));
    assert!(bench.daemon.fs.lookup(ROOT, b"new").unwrap().is_some());
}

#[test]
fn a_rebuild_does_not_wait_for_an_audit_to_end() {
    let bench = Bench::new();
    (0..400).for_each(|name| _ = bench.file(&name.to_string(), 10));
    let Instance { pool, jobs, .. } = &bench.daemon;
    let progress = || pool.read(progress::get).unwrap();
    jobs.start_scrub().unwrap();
    // The stripes and the pages take a few steps, and the audit of these files takes many.
    (0..8).for_each(|_| assert!(jobs.step(Urgency::Idle).unwrap()));
    assert_eq!(progress().scrub_cursor, Some(StripeId::MAX));
    let bay = bench.machine.lock().install(64 << 20);
    membership::replace(pool, 0, bench.daemon.backing(bay), false).unwrap();
    while !pool.roster().leaving().is_empty() {
        assert!(jobs.step(Urgency::Idle).unwrap());
    }
    assert_eq!(progress().last_scrub, None);
    bench.finish_jobs();
    assert_eq!(progress().last_scrub.unwrap().inconsistencies, 0);
}

#[test]
fn a_change_that_just_misses_a_slow_commit_does_not_wait_the_longer() {
    let bench = Bench::new();
    let (ino, clock) = (bench.file("a", 1), bench.daemon.clock());
    bench.tick(1);
    let (fs, own, began) = (
        bench.daemon.fs.without_waiting(),
        clock.clone(),
        clock.now(),
    );
    let late = move || fs.write(ino, 1, b"x", None).unwrap();
    let later = clock.held_while(move || own.now() < began + SECOND / 10);
    later.spawn("program", Box::new(late)).unwrap();
    bench.hang(1, 3 * SECOND);
    bench.fsync(ino);
    assert_eq!(bench.durable_size(ino), Some(1));
    while clock.now() < began + 5 * SECOND {
        bench.daemon.fs.write(ino, 0, b"x", None).unwrap();
        bench.tick(1);
    }
    assert_eq!(bench.durable_size(ino), Some(2));
}

#[test]
fn endless_overwrites_keep_no_job_from_ending() {
    let bench = Bench::new();
    let (ino, Instance { pool, jobs, fs, .. }) = (bench.file("image", 0), &bench.daemon);
    let bay = bench.machine.lock().install(64 << 20);
    // Each stripe is left with one live page, so that the cleaner always has work.
    let overwrite = |round: u64| {
        for stripe in 0..6 {
            fs.write(ino, (6 * round + stripe) << 12, &vec![7; CAPACITY], None)
                .unwrap();
        }
        pool.commit(Flush::Seal).unwrap();
    };
    overwrite(0);
    membership::replace(pool, 0, bench.daemon.backing(bay), false).unwrap();
    jobs.start_scrub().unwrap();
    let is_done = |round| {
        overwrite(round);
        assert!(jobs.step(Urgency::Busy).unwrap());
        pool.read(progress::get).unwrap().last_scrub.is_some()
    };
    assert!((1..60).any(is_done));
    assert!(pool.roster().leaving().is_empty());
}

#[test]
fn disks_that_failed_at_different_times_make_a_quorum_again() {
    let bench = Bench::new();
    let pool = &bench.daemon.pool;
    for pair in pool.disks().all().chunks(2) {
        let error = std::io::Error::other("the cable is loose");
        pair.iter().for_each(|disk| disk.write_failed(&error));
        pool.monitor().look(false).unwrap_err();
        bench.daemon.clock().block_for(SECOND * 6 / 10);
    }
    for _ in 0..50 {
        // It fails while the pool is read-only.
        let _ = pool.monitor().look(false);
        bench.daemon.clock().block_for(SECOND / 2);
    }
    assert_eq!(pool.disks().writable().len(), 4);
    assert!(pool.membership().is_writable());
}

#[test]
fn a_pool_that_waits_for_a_quorum_leaves_its_good_disk_alone() {
    let bench = Bench::new();
    let pool = &bench.daemon.pool;
    (1..4).for_each(|bay| bench.machine.lock().bays[bay].unplugged = true);
    pool.monitor().look(true).unwrap_err();
    bench.machine.lock().bays[1].restore();
    bench.machine.lock().bays[0].arm(Fault::ReadError, 0, 1);
    bench.tick(50);
    assert_eq!(pool.disks().readable().len(), 2);
    assert_eq!(pool.disks().writable().len(), 1, "it has been read");
}
