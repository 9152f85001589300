//! What reading, rebuilding and scrubbing ask of the disks, and what the hashes of blocks catch.

use std::collections::BTreeSet;
use std::ops::Range;

use super::bench::{BLOCK, Bench, CAPACITY, SECOND};
use super::impostors::INVISIBLE;
use crate::catalog::{progress, stripes};
use crate::format::block::{self, Digest};
use crate::format::files;
use crate::format::rows::ScrubReport;
use crate::ids::{Ino, StripeId};
use crate::jobs;
use crate::pool::membership;
use crate::runtime::Runtime;
use crate::stripe::{BlockWrites, Install, Stripe};

/// A pool with a file of so many stripes.
fn holding(stripes: usize) -> (Bench, Ino) {
    let bench = Bench::new();
    let ino = bench.file("a", stripes * CAPACITY);
    bench.daemon.pool.sync().unwrap();
    (bench, ino)
}

/// The reads of blocks that `work` causes, each with its bay, and the names that it syncs.
fn calls(bench: &Bench, work: impl FnOnce()) -> (Vec<(usize, Range<u64>)>, Vec<String>) {
    bench.machine.lock().trace = Some(Vec::new());
    work();
    let trace = bench.machine.lock().trace.take().unwrap();
    let reads = trace
        .iter()
        .filter_map(|it| Some((it.bay, it.read.clone()?)));
    let syncs = trace.iter().filter(|it| it.read.is_none());
    (reads.collect(), syncs.map(|it| it.name.clone()).collect())
}

fn first_stripe(bench: &Bench) -> Stripe {
    let found = bench.daemon.pool.read(|view| {
        let (id, placement) = stripes::sealed_from(view, StripeId::MIN, 1)?.0.remove(0);
        view.geometry().stripe(id, &placement)
    });
    found.unwrap()
}

/// Adds `pattern` to each sub-block of the first stripe on one disk.
fn spoil(bench: &Bench, bay: usize, pattern: &[u8]) {
    let (stripe, volume) = (
        first_stripe(bench),
        &mut bench.machine.lock().bays[bay].volume,
    );
    let name = volume
        .files()
        .find(|it| it.ends_with(&block::file(stripe.id)));
    let name = name.unwrap().to_owned();
    stripe
        .subs_of(0)
        .for_each(|sub| volume.xor(&name, stripe.offset_of(sub), pattern));
}

fn replace(bench: &Bench, bays: Range<u8>) {
    bays.clone()
        .for_each(|bay| bench.machine.lock().bays[usize::from(bay)].unplugged = true);
    for member in bays {
        let bay = bench.machine.lock().install(64 << 20);
        membership::replace(&bench.daemon.pool, member, bench.daemon.backing(bay), true).unwrap();
    }
}

fn scrub(bench: &Bench) -> ScrubReport {
    bench.daemon.jobs.start_scrub().unwrap();
    bench.finish_jobs();
    bench
        .daemon
        .pool
        .read(progress::get)
        .unwrap()
        .last_scrub
        .unwrap()
}

fn forget_hashes(bench: &Bench) {
    let id = first_stripe(bench).id;
    let forget = |txn: &mut _| stripes::edit_placement(txn, id, |it| it.hashes.clear());
    bench.daemon.pool.change(forget).unwrap();
}

#[test]
fn a_helper_makes_one_read_for_a_block_and_the_new_disk_syncs_its_directory_once() {
    let (bench, _) = holding(4);
    replace(&bench, 0..1);
    let (reads, syncs) = calls(&bench, || bench.finish_jobs());
    assert_eq!(reads.len(), 4 * 3, "{reads:?}");
    let is_half = |it: &Range<u64>| it.end - it.start == BLOCK as u64 / 2 && it.end <= BLOCK as u64;
    assert!(reads.iter().all(|(_, range)| is_half(range)), "{reads:?}");
    assert_eq!(
        syncs
            .iter()
            .filter(|it| it.ends_with(files::BLOCKS))
            .count(),
        1
    );
}

#[test]
fn a_rebuild_goes_round_a_wrong_helper_and_mends_it() {
    for (pattern, has_hashes) in [(&[1][..], true), (&[1], false), (&INVISIBLE, true)] {
        let (bench, ino) = holding(1);
        if !has_hashes {
            forget_hashes(&bench);
        }
        spoil(&bench, 1, pattern);
        replace(&bench, 0..1);
        bench.finish_jobs();
        let report = scrub(&bench);
        assert_eq!((report.repaired, report.unrepaired), (0, 0), "{pattern:?}");
        assert!(bench.daemon.fs.read(ino, 0, CAPACITY).unwrap() == vec![7; CAPACITY]);
    }
}

#[test]
fn a_rebuild_that_needs_a_wrong_helper_names_the_file() {
    let (bench, _) = holding(1);
    spoil(&bench, 2, &INVISIBLE);
    replace(&bench, 0..2);
    bench.finish_jobs();
    assert!(bench.daemon.pool.roster().leaving().is_empty());
    assert_eq!(scrub(&bench).unrepaired, 1);
    assert_eq!(
        bench.daemon.pool.read(jobs::lost_files),
        Ok(vec![b"a".to_vec()])
    );
}

#[test]
fn a_scrub_gives_a_stripe_the_hashes_that_it_lacks() {
    let (bench, _) = holding(1);
    let hashes = first_stripe(&bench).hashes;
    forget_hashes(&bench);
    scrub(&bench);
    assert_eq!((first_stripe(&bench).hashes, hashes.len()), (hashes, 4));
}

#[test]
fn a_scrub_mends_parity_that_was_wrong_before_its_hash_was_made() {
    let (bench, _) = holding(1);
    let stripe = first_stripe(&bench);
    let (wrong, mut digest) = (
        bytes::Bytes::from(vec![9; BLOCK]),
        Digest::new(stripe.block(3)),
    );
    digest.add(0, &wrong);
    let (trailer, hash) = digest.finish();
    let mut writes = BlockWrites::new(bench.daemon.pool.disks().clone(), Install::Replace);
    writes.write(3, stripe.block(3), vec![(0, wrong), (BLOCK, trailer)]);
    writes.finish();
    let note = |txn: &mut _| stripes::edit_placement(txn, stripe.id, |it| it.hashes[3] = hash);
    bench.daemon.pool.change(note).unwrap();
    let outcomes = [(); 2]
        .map(|()| scrub(&bench))
        .map(|it| (it.repaired, it.unrepaired));
    assert_eq!(outcomes, [(1, 0), (0, 0)]);
    assert_eq!(first_stripe(&bench).hashes, stripe.hashes);
}

#[test]
fn a_block_does_not_count_if_its_disk_was_away_before_the_sync() {
    for was_away in [false, true] {
        let (bench, _) = holding(1);
        let (stripe, disks) = (first_stripe(&bench), bench.daemon.pool.disks());
        let mut writes = BlockWrites::new(disks.clone(), Install::Replace);
        writes.write(0, stripe.block(0), vec![(BLOCK, vec![0; 4096].into())]);
        writes.wait();
        if was_away {
            disks.all()[0].drop_out();
            disks.all()[0].set_writable();
        }
        assert_eq!(writes.finish().durable.is_empty(), was_away);
    }
}

#[test]
fn a_disk_that_spins_up_wakes_no_other() {
    for (rest, hang, bays) in [(3600, 10, 1), (3600, 25, 3), (5, 10, 3)] {
        let (bench, ino) = holding(1);
        bench.daemon.clock().block_for(rest * SECOND);
        bench.hang(0, hang * SECOND);
        let (reads, _) = calls(&bench, || {
            assert_eq!(bench.daemon.fs.read(ino, 4096, 9).unwrap(), [7; 9][..])
        });
        let asked = BTreeSet::from_iter(reads.iter().map(|(bay, _)| *bay).chain([0]));
        assert_eq!(asked.len(), bays, "after {rest} s, for {hang} s");
    }
}

#[test]
fn files_that_lie_side_by_side_are_read_ahead_only_if_they_are_read_whole() {
    const LEN: usize = 300_000;
    for (wanted, is_ahead) in [(LEN, true), (4096, false)] {
        let bench = Bench::new();
        let files = Vec::from_iter((0..20).map(|name| bench.file(&name.to_string(), LEN)));
        bench.daemon.pool.sync().unwrap();
        let read = |files: &[Ino]| {
            let all = || {
                files
                    .iter()
                    .for_each(|&ino| _ = bench.daemon.fs.read(ino, 0, wanted).unwrap())
            };
            calls(&bench, all)
                .0
                .iter()
                .map(|(_, it)| it.end - it.start)
                .sum::<u64>()
        };
        let (first, rest) = (read(&files[..17]), read(&files[17..]));
        assert_eq!(
            first > 18 * LEN as u64,
            is_ahead,
            "{first} and {rest} bytes"
        );
        assert!(first + rest < (20 * LEN) as u64 * 11 / 10);
    }
}
