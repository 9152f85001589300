//! The metadata's tree against a map, and the room that it takes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::buf::PAGE;
use crate::catalog::progress;
use crate::code::CodeRequest;
use crate::data::Urgency;
use crate::db::View;
use crate::error::{Error, Result};
use crate::format::files;
use crate::format::wire::Features;
use crate::ids::PoolId;
use crate::pool::Flush;
use crate::reasons::Refusal;
use crate::replica::tree::{self, Next, Source};
use crate::replica::{Access, FileSizes, copies, join};
use crate::sim::search::seeds;
use crate::testing::{self, Instance, SharedMachine};

/// The tables from this one on are the tests' own.
const TAG: u8 = 200;

type Rows = BTreeMap<Vec<u8>, Vec<u8>>;

struct Bench {
    machine: SharedMachine,
    id: PoolId,
    daemon: Instance,
    rows: Rows,
}

fn key(table: u8, number: u32) -> Vec<u8> {
    [&[TAG + table][..], &number.to_be_bytes()].concat()
}

fn scan(view: &View, keys: (Bound<&[u8]>, Bound<&[u8]>)) -> Rows {
    let mut rows = Rows::new();
    let mut note = |key: &[u8], value: &[u8]| {
        assert!(rows.last_key_value().is_none_or(|(last, _)| **last < *key));
        rows.insert(key.to_vec(), value.to_vec());
        Ok(true)
    };
    view.scan(keys, &mut note).unwrap();
    rows
}

impl Bench {
    fn new() -> Bench {
        let (machine, id) = testing::create_pool(3, 256 << 20, CodeRequest::new(2, 1), 1 << 20);
        let machine = Arc::new(Mutex::new(machine));
        let daemon = Instance::start(&machine, id, Access::default(), Some(0)).unwrap();
        Bench {
            machine,
            id,
            daemon,
            rows: Rows::new(),
        }
    }

    fn mount(&self, read_only: bool) -> Result<Instance> {
        self.machine.lock().restart(true);
        Instance::start(
            &self.machine,
            self.id,
            Access {
                read_only,
                ..Access::default()
            },
            Some(1),
        )
    }

    fn view(&self) -> View {
        self.daemon.pool.catalog().database().view().unwrap()
    }

    fn change(&mut self, changes: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>) {
        let mut view = self.view();
        for (key, value) in changes {
            view.stage(key[..].into(), value.as_deref());
            match value {
                Some(value) => self.rows.insert(key, value),
                None => self.rows.remove(&key),
            };
        }
        self.daemon.pool.catalog().database().lock().apply(view);
    }

    fn checkpoint(&self) {
        self.daemon.pool.commit(Flush::Checkpoint).unwrap();
    }

    fn finish_jobs(&self) {
        assert!((0..1000).any(|_| !self.daemon.jobs.step(Urgency::Idle).unwrap()));
    }

    /// Checks the rows, the bitmap and each disk's copy. Returns how full the leaves are.
    fn check(&self) -> f64 {
        assert!(scan(&self.view(), (Included(&[TAG]), Unbounded)) == self.rows);
        let mirror = &**self.daemon.pool.replicas().mirror();
        let (version, mut places, mut leaves) = (mirror.published(), BTreeSet::new(), (0, 0));
        let walked = tree::walk(mirror, version.index(), &[], |key, pages| {
            assert!(pages.iter().all(|page| places.insert(page.place)));
            let node = (!key.is_empty()).then(|| mirror.node(pages).unwrap());
            if let Some(leaf) = node.filter(|it| it.level() == 0) {
                leaves = (leaves.0 + leaf.bytes().len(), leaves.1 + pages.len() * PAGE);
            }
            Next::Enter
        });
        walked.result.unwrap();
        let taken = version.taken();
        assert!(places.iter().all(|&place| taken.contains(place)));
        assert_eq!(
            (places.len() as u32, taken.end()),
            (taken.count(), version.index().end())
        );
        let disks = self.daemon.pool.disks();
        for disk in disks.among(disks.writable()) {
            assert!(copies::is_whole(mirror, &disk, &version));
        }
        leaves.0 as f64 / leaves.1 as f64
    }

    fn damage_everywhere(&self, offset: u64) {
        for bay in &mut self.machine.lock().bays {
            let name = bay.volume.files().find(|it| it.ends_with(files::PAGES));
            bay.volume
                .xor(&String::from(name.unwrap()), offset as usize, &[1]);
        }
    }

    fn file_pages(&self) -> u64 {
        let lens = self.daemon.pool.disks().all().into_iter();
        let lens = lens.map(|disk| disk.run(|dir| dir.size(files::PAGES)).unwrap());
        lens.max().unwrap() / PAGE as u64
    }

    fn used_pages(&self) -> u64 {
        self.daemon
            .pool
            .replicas()
            .mirror()
            .published()
            .used_pages()
            .into()
    }
}

/// Keys of one table are so long that a few hundred make a deep tree.
fn random_key(rng: &mut Rng) -> Vec<u8> {
    let (table, number) = (rng.u8(..4), rng.u32(..3000));
    let padding = [0, 0, number as usize % 40, 900][usize::from(table)];
    [key(table, number), vec![number as u8; padding]].concat()
}

#[test]
fn random_changes_match_a_map() {
    for seed in seeds(6) {
        println!("seed {seed}");
        let (mut bench, mut rng) = (Bench::new(), Rng::with_seed(seed));
        let mut old = (bench.view(), Rows::new());
        for _ in 0..30 {
            let (from, count) = (random_key(&mut rng), [1, 20, 600, 3000][rng.usize(..4)]);
            let changes: Vec<_> = match rng.u8(..5) {
                0 => (bench.rows.range(from..).take(count))
                    .map(|it| (it.0.clone(), None))
                    .collect(),
                1 => (bench.rows.keys().filter(|_| rng.usize(..3000) < count))
                    .map(|it| (it.clone(), None))
                    .collect(),
                _ => Vec::from_iter((0..count).map(|_| {
                    let most = if rng.u8(..) == 0 { 70_000 } else { 200 };
                    (
                        random_key(&mut rng),
                        Some(vec![rng.u8(..); rng.usize(..most)]),
                    )
                })),
            };
            if seed % 2 == 1 {
                // So that what is read comes from the disks.
                bench.daemon.pool.replicas().mirror().limit_cache(8 * PAGE);
            }
            bench.change(changes);
            bench.checkpoint();
            assert!(
                scan(&old.0, (Included(&[TAG]), Unbounded)) == old.1,
                "an old view"
            );
            match rng.u8(..8) {
                0 => bench.machine.lock().bays[0].unplug(&mut rng),
                1 => bench.machine.lock().bays[0].restore(),
                2 => {
                    bench.daemon = bench.mount(false).unwrap();
                    old = (bench.view(), bench.rows.clone());
                }
                _ => {}
            }
            if rng.bool() {
                old = (bench.view(), bench.rows.clone());
                bench.finish_jobs();
            }
            bench.daemon.pool.monitor().look(true).unwrap();
            bench.check();
            for _ in 0..30 {
                let mut ends = [random_key(&mut rng), random_key(&mut rng)];
                ends[1] = if rng.u8(..8) == 0 {
                    ends[1].clone()
                } else {
                    [&ends[0][..4], &[255, 255]].concat()
                };
                ends.sort();
                let found = bench.view().get(&ends[0], <[u8]>::to_vec).unwrap();
                assert_eq!(found.as_ref(), bench.rows.get(&ends[0]));
                let (first, last) = (&ends[0][..], &ends[1][..]);
                let keys = [
                    (Included(first), Excluded(last)),
                    (Excluded(first), Included(last)),
                ][rng.usize(..2)];
                assert!(
                    scan(&bench.view(), keys)
                        .iter()
                        .eq(bench.rows.range::<[u8], _>(keys))
                );
            }
        }
    }
}

#[test]
fn leaves_are_full_where_tables_grow_at_their_ends_and_do_not_stay_empty() {
    let mut bench = Bench::new();
    for numbers in Vec::from_iter(0..4000).chunks(25) {
        let rows = numbers
            .iter()
            .flat_map(|&it| [0, 1, 2].map(|table| key(table, it)));
        bench.change(rows.map(|key| (key, Some(vec![1; 90]))));
        bench.checkpoint();
    }
    let fill = bench.check();
    assert!(fill > 0.95, "{fill}");
    let (mirror, mut firsts) = (bench.daemon.pool.replicas().mirror(), BTreeSet::new());
    let walked = tree::walk(&**mirror, mirror.published().index(), &[TAG], |key, _| {
        firsts.insert(key.to_vec());
        Next::Enter
    });
    walked.result.unwrap();
    // All but one row of every other leaf, so that no two neighbours change together.
    for turn in 0..2 {
        let leaves = firsts
            .iter()
            .zip(firsts.iter().skip(1))
            .skip(turn)
            .step_by(2);
        let rows =
            leaves.flat_map(|(first, next)| bench.rows.range::<Vec<u8>, _>(first..next).skip(1));
        let removals = Vec::from_iter(rows.map(|it| (it.0.clone(), None)));
        bench.change(removals);
        bench.checkpoint();
    }
    let fill = bench.check();
    assert!(fill > 0.25, "{fill}");
}

#[test]
fn the_room_of_deleted_rows_comes_back_once_no_view_shows_them() {
    let mut bench = Bench::new();
    bench.change((0..300).map(|it| (key(0, it), Some(vec![1; 60_000]))));
    bench.change((0..3000).map(|it| (key(1, it), Some(vec![2; 1000]))));
    bench.checkpoint();
    let (view, before) = (bench.view(), bench.file_pages());
    bench.change((0..300).map(|it| (key(0, it), None)));
    bench.daemon.pool.commit(Flush::Changes).unwrap();
    bench.finish_jobs();
    assert!(bench.used_pages() < 800 && bench.file_pages() >= before);
    drop(view);
    bench.finish_jobs();
    assert!(bench.file_pages() < bench.used_pages() * 5 / 4);
    let calls = bench.machine.lock().calls;
    bench.finish_jobs();
    assert_eq!(bench.machine.lock().calls, calls);
    bench.daemon = bench.mount(false).unwrap();
    bench.check();
}

#[test]
fn a_bitmap_that_every_disk_has_lost_is_made_anew() {
    let mut bench = Bench::new();
    bench.change((0..3000).map(|it| (key(0, it), Some(vec![2; 500]))));
    bench.checkpoint();
    let version = bench.daemon.pool.replicas().mirror().published();
    bench.damage_everywhere(version.root().unwrap().bitmap[0].offset());
    bench.daemon = bench.mount(false).unwrap();
    bench.check();
}

#[test]
fn an_unknown_feature_refuses_the_pool_or_leaves_it_to_be_read() {
    for (bit, is_readable) in [(3, true), (20, false)] {
        let mut bench = Bench::new();
        bench
            .daemon
            .pool
            .replicas()
            .lock()
            .use_features(Features(1 << bit));
        for number in 0..2 {
            bench.change([(key(0, number), Some(vec![1]))]);
            bench.daemon.pool.commit(Flush::Changes).unwrap();
        }
        let calls = bench.machine.lock().calls;
        let refusal = |read_only| match bench.mount(read_only) {
            Err(Error::Refused(refusal)) => *refusal,
            other => panic!("{:?}", other.err()),
        };
        if is_readable {
            assert!(
                matches!(refusal(false), Refusal::ReadOnlyFeatures { features, .. } if features == 1 << bit)
            );
            bench.daemon = bench.mount(true).unwrap();
            assert_eq!(
                scan(&bench.view(), (Included(&[TAG]), Unbounded)),
                bench.rows
            );
        } else {
            assert!(matches!(
                [refusal(false), refusal(true)],
                [Refusal::NewerFormat { .. }, Refusal::NewerFormat { .. }]
            ));
        }
        assert_eq!(bench.machine.lock().calls, calls);
    }
}

#[test]
fn a_page_that_every_disk_has_lost_is_reported_and_stops_nothing() {
    let mut bench = Bench::new();
    bench.change((0..3000).map(|it| (key(0, it), Some(vec![2; 500]))));
    bench.checkpoint();
    let (mirror, mut offset) = (bench.daemon.pool.replicas().mirror(), 0);
    let walked = tree::walk(
        &**mirror,
        mirror.published().index(),
        &key(0, 1500),
        |_, pages| {
            offset = pages[0].offset();
            Next::Stop
        },
    );
    let lost = walked.rest.unwrap();
    bench.damage_everywhere(offset);
    bench.daemon = bench.mount(false).unwrap();
    assert!(bench.view().get(&lost, |_| ()).is_err());
    bench.daemon.jobs.start_scrub().unwrap();
    bench.finish_jobs();
    let report = bench
        .daemon
        .pool
        .read(progress::get)
        .unwrap()
        .last_scrub
        .unwrap();
    assert_eq!((report.repaired, report.unrepaired), (0, 3));
    assert_eq!(bench.daemon.pool.disks().writable().len(), 3);
}

#[test]
fn a_disk_that_is_far_behind_gets_its_pages_before_commits_have_to_wait() {
    let mut bench = Bench::new();
    bench.machine.lock().bays[0].unplugged = true;
    for table in 0..2 {
        bench.change((0..1000).map(|it| (key(table, it), Some(vec![2; 500]))));
        bench.checkpoint();
    }
    bench.machine.lock().bays[0].restore();
    let (pool, written) = (&bench.daemon.pool, || {
        bench.machine.lock().bays[0].volume.written_bytes
    });
    let disk = pool.disks().all().remove(0);
    disk.attach(bench.daemon.backing(0));
    let claimed = join::claim(pool.replicas(), pool.replicas().reports(vec![disk]));
    let candidates = join::prepare(
        pool.replicas(),
        claimed,
        FileSizes {
            journal_len: 0,
            reserve_len: 0,
        },
    );
    let before = written();
    assert_eq!(
        join::admit(pool.replicas(), &mut pool.replicas().lock(), candidates).len(),
        1
    );
    assert_eq!(written(), before);
    bench.check();
}
