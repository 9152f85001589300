//! Where bytes come to lie: in files that are put in order, and on the disks of wide pools.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::catalog::{Span, Transaction, View, extents, scattered, stripes};
use crate::code::{CodeKind, CodeRequest};
use crate::data::Urgency;
use crate::format::block;
use crate::format::rows::{Placement, ROOT};
use crate::fs::{Caller, Node};
use crate::ids::{Ino, MemberId, Members, PoolId, StripeId};
use crate::pool::{Flush, membership};
use crate::replica::Access;
use crate::runtime::Runtime;
use crate::testing::{self, Doom, Instance, SharedMachine};

const BLOCK: usize = 64 << 10;
/// Of the usual scene.
const CAPACITY: usize = 2 * BLOCK;
const PIECE: usize = 1 << 10;

struct Scene {
    machine: SharedMachine,
    id: PoolId,
    daemon: Instance,
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

impl Scene {
    /// Four disks at 2+2.
    fn usual() -> Scene {
        Scene::new((4, 64 << 20), (2, 2), BLOCK)
    }

    fn new((disks, bytes): (usize, u64), (k, r): (usize, usize), block: usize) -> Scene {
        let mut code = CodeRequest::new(k, r);
        code.kind = Some(CodeKind::Rs);
        let (machine, id) = testing::create_pool(disks, bytes, code, block as u64);
        let scene = Scene::mount(Arc::new(Mutex::new(machine)), id);
        scene.finish_jobs();
        scene
    }

    fn mount(machine: SharedMachine, id: PoolId) -> Scene {
        let daemon = Instance::start(&machine, id, Access::default(), Some(1)).unwrap();
        Scene {
            machine,
            id,
            daemon,
        }
    }

    /// Another machine, as this one would be after a power cut.
    fn after_power_cut(&self) -> Scene {
        let mut copy = self.machine.lock().clone();
        copy.doom = None;
        copy.restart(true);
        Scene::mount(Arc::new(Mutex::new(copy)), self.id)
    }

    fn step(&self) -> bool {
        self.daemon.jobs.step(Urgency::Idle).unwrap()
    }

    fn finish_jobs(&self) {
        assert!((0..5000).any(|_| !self.step()), "the jobs never end");
    }

    fn wait(&self, seconds: u64) {
        self.daemon.clock().block_for(Duration::from_secs(seconds));
        self.finish_jobs();
    }

    fn create(&self, name: &str) -> Ino {
        let node = Node {
            mode: libc::S_IFREG,
            ..Node::default()
        };
        let made = (self.daemon.fs).make(Caller::default(), ROOT, Some(name.as_bytes()), node);
        made.unwrap().ino
    }

    fn delete(&self, name: &str, ino: Ino) {
        self.daemon.fs.release(ino, 1);
        self.daemon.fs.remove(ROOT, name.as_bytes(), false).unwrap();
    }

    /// Writes these pieces of `bytes`.
    fn write(&self, ino: Ino, bytes: &[u8], pieces: impl IntoIterator<Item = usize>) {
        for at in pieces.into_iter().map(|piece| piece * PIECE) {
            (self.daemon.fs)
                .write(ino, at as u64, &bytes[at..][..PIECE], None)
                .unwrap();
        }
        self.daemon.pool.commit(Flush::Seal).unwrap();
    }

    fn torrent(&self, name: &str, len: usize) -> Ino {
        let ino = self.create(name);
        self.write(ino, &noise(len), shuffled(len / PIECE));
        ino
    }

    fn fill(&self, stripes: usize) -> Ino {
        let (ino, pool) = (self.create("filler"), &self.daemon.pool);
        let bytes = noise(pool.catalog().geometry().stripe_capacity());
        for at in (0..stripes).map(|stripe| (stripe * bytes.len()) as u64) {
            self.daemon.fs.write(ino, at, &bytes, None).unwrap();
        }
        pool.commit(Flush::Seal).unwrap();
        ino
    }

    #[track_caller]
    fn check(&self, ino: Ino, bytes: &[u8]) {
        assert!(self.daemon.fs.read(ino, 0, bytes.len() + 1).unwrap() == bytes);
        assert_eq!(self.daemon.audit().unwrap().examples, [""; 0]);
    }

    fn spans(&self, ino: Ino) -> Vec<Span> {
        (self.daemon.pool)
            .read(|view| extents::spans(view, ino, 0..u64::MAX, usize::MAX))
            .unwrap()
    }

    fn has_rows(&self) -> bool {
        self.daemon
            .pool
            .read(|view| scattered::next_file(view, 0))
            .unwrap()
            .is_some()
    }

    /// How many stripes have been begun so far.
    fn written(&self) -> u64 {
        self.daemon
            .pool
            .read(stripes::totals)
            .unwrap()
            .last_stripe_serial
    }

    fn placements(&self) -> BTreeMap<StripeId, Placement> {
        let found =
            (self.daemon.pool).read(|view| stripes::sealed_from(view, StripeId::MIN, usize::MAX));
        found.unwrap().0.into_iter().collect()
    }

    fn sets(&self) -> usize {
        self.daemon.pool.read(stripes::layouts).unwrap().len()
    }

    fn set_plugged(&self, bay: usize, plugged: bool) {
        self.machine.lock().bays[bay].unplugged = !plugged;
        self.daemon.pool.sync().unwrap();
    }

    fn remove_dead(&self, member: MemberId) {
        self.set_plugged(member.into(), false);
        membership::remove(&self.daemon.pool, member).unwrap();
    }

    /// The stripes with a block on each of `members`.
    fn on_all_of(&self, members: &[MemberId]) -> Vec<StripeId> {
        let mut found = self.placements();
        found.retain(|_, it| members.iter().all(|member| it.members.contains(member)));
        found.into_keys().collect()
    }
}

fn shuffled(count: usize) -> Vec<usize> {
    let mut pieces = Vec::from_iter(0..count);
    Rng::with_seed(1).shuffle(&mut pieces);
    pieces
}

mod defragmenting {
    use super::*;

    #[test]
    fn a_torrent_is_copied_once_when_it_has_gone_quiet() {
        let scene = Scene::usual();
        let (ino, written) = (scene.torrent("torrent", 8 * CAPACITY), scene.written());
        scene.wait(15);
        assert_eq!(scene.written(), written);
        scene.wait(6);
        assert_eq!((scene.spans(ino).len(), scene.placements().len()), (8, 8));
        assert_eq!(
            scene.written(),
            written + 8,
            "the cleaner has copied nothing"
        );
        assert!(scene.spans(ino).is_sorted_by_key(|span| span.extent.stripe));
        scene.check(ino, &noise(8 * CAPACITY));

        let calls = scene.machine.lock().calls;
        scene.wait(3600);
        assert!(!scene.has_rows() && scene.machine.lock().calls == calls);
    }

    #[test]
    fn a_file_that_keeps_changing_holds_up_no_other() {
        let scene = Scene::usual();
        let [busy, done] = ["busy", "done"].map(|name| scene.torrent(name, CAPACITY));
        for _ in 0..10 {
            scene.write(busy, &noise(CAPACITY), [5]);
            scene.wait(5);
        }
        assert!(scene.spans(busy).len() > 100);
        assert_eq!(scene.spans(done).len(), 1);
    }

    #[test]
    fn orderly_writes_small_files_and_deleted_ones_leave_no_row() {
        let (scene, bytes) = (Scene::usual(), noise(2 * CAPACITY));
        let [one, other] = ["one", "other"].map(|name| scene.create(name));
        for first in (0..256).step_by(32) {
            scene.write(one, &bytes, first..first + 32);
            scene.write(other, &bytes, first..first + 32);
        }
        scene.write(one, &bytes, 0..256);
        scene.torrent("small", 4 * PIECE);
        assert!(!scene.has_rows());
        let torrent = scene.torrent("torrent", 2 * CAPACITY);
        assert!(scene.has_rows());
        scene.delete("torrent", torrent);
        assert!(!scene.has_rows());
    }

    #[test]
    fn an_image_is_rewritten_only_where_much_was_overwritten() {
        let (scene, bytes) = (Scene::usual(), noise(8 * CAPACITY));
        let ino = scene.create("image");
        scene.daemon.fs.write(ino, 0, &bytes, None).unwrap();
        scene.daemon.pool.commit(Flush::Seal).unwrap();
        let before = scene.placements();
        scene.write(ino, &bytes, (7..1024).step_by(64).rev());
        scene.wait(60);
        assert!(!scene.has_rows());
        assert_eq!(scene.written(), 9);

        scene.write(ino, &bytes, shuffled(128).iter().map(|piece| 256 + piece));
        scene.wait(60);
        assert_eq!(scene.written(), 11);
        assert!(
            scene
                .spans(ino)
                .iter()
                .any(|span| span.start == 2 * CAPACITY as u64 && span.len() == CAPACITY)
        );
        assert_eq!(
            scene
                .placements()
                .keys()
                .filter(|id| before.contains_key(id))
                .count(),
            7
        );
        scene.check(ino, &bytes);
    }

    #[test]
    fn holes_stay_and_small_regions_share_a_stripe() {
        let (scene, mut bytes) = (Scene::usual(), noise(8 * CAPACITY));
        let ino = scene.create("sparse");
        bytes
            .chunks_mut(8 * PIECE)
            .for_each(|it| it[..7 * PIECE].fill(0));
        scene.write(ino, &bytes, shuffled(128).iter().map(|piece| 8 * piece + 7));
        scene.wait(60);
        let spans = scene.spans(ino);
        assert!(
            spans.len() == 128 && spans.is_sorted_by_key(|it| (it.extent.stripe, it.extent.at))
        );
        assert!(scene.placements().len() <= 2);
        scene.check(ino, &bytes);
    }

    #[test]
    fn a_region_of_very_many_extents_takes_several_steps() {
        let (scene, bytes) = (Scene::usual(), noise(CAPACITY));
        let ino = scene.create("crumbs");
        for at in shuffled(2048).iter().map(|crumb| crumb * 64) {
            (scene.daemon.fs)
                .write(ino, at as u64, &bytes[at..][..64], None)
                .unwrap();
        }
        scene.daemon.pool.commit(Flush::Seal).unwrap();
        scene.wait(60);
        assert_eq!((scene.spans(ino).len(), scene.has_rows()), (4, false));
        scene.check(ino, &bytes);
    }

    #[test]
    fn it_waits_while_the_pool_is_busy_degraded_or_short_of_room() {
        let scene = Scene::new((4, 4 << 20), (2, 2), BLOCK);
        let ino = scene.torrent("torrent", 2 * CAPACITY);
        let spans = scene.spans(ino);
        scene.daemon.clock().block_for(Duration::from_secs(60));
        while scene.daemon.jobs.step(Urgency::Busy).unwrap() {}
        assert_eq!(scene.spans(ino), spans);

        let available = scene.daemon.fs.disk_free().unwrap().available_bytes;
        let filler = scene.fill(available as usize / CAPACITY - 1);
        scene.wait(60);
        assert_eq!(scene.spans(ino), spans);

        scene.set_plugged(0, false);
        scene.delete("filler", filler);
        scene.daemon.pool.sync().unwrap();
        scene.wait(60);
        assert_eq!(scene.spans(ino), spans);
        scene.set_plugged(0, true);
        scene.finish_jobs();
        assert_eq!(scene.spans(ino).len(), 2);
    }

    #[test]
    fn it_goes_on_after_a_power_cut_at_any_write() {
        let (start, bytes) = (Scene::usual(), noise(3 * CAPACITY));
        let ino = start.torrent("torrent", bytes.len());
        for calls in 0.. {
            let scene = start.after_power_cut();
            let at = scene.machine.lock().calls + calls;
            scene.machine.lock().doom = Some(Doom::InPlaceOf(at));
            while scene.daemon.jobs.step(Urgency::Idle) == Ok(true)
                && !scene.machine.lock().is_dead()
            {}
            let next = scene.after_power_cut();
            next.check(ino, &bytes);
            next.finish_jobs();
            assert_eq!(
                (next.spans(ino).len(), next.placements().len()),
                (3, 3),
                "{calls}"
            );
            assert!(
                next.written() <= start.written() + 4,
                "the cleaner has copied nothing"
            );
            next.check(ino, &bytes);
            if !scene.machine.lock().is_dead() {
                return assert!(calls > 50);
            }
        }
    }

    #[test]
    fn bytes_that_cannot_be_read_stay_and_the_rest_moves() {
        let (scene, bytes) = (Scene::usual(), noise(4 * CAPACITY));
        let ino = scene.torrent("torrent", bytes.len());
        let broken = *scene.placements().keys().next().unwrap();
        for bay in &mut scene.machine.lock().bays {
            let name = bay
                .volume
                .files()
                .find(|it| it.ends_with(&block::file(broken)));
            let name = name.unwrap().to_owned();
            bay.volume.destroy(&name);
        }
        let before = scene.spans(ino);
        scene.wait(60);
        let in_broken =
            |spans: &[Span]| spans.iter().filter(|it| it.extent.stripe == broken).count();
        assert_eq!(in_broken(&scene.spans(ino)), in_broken(&before));
        assert!(!scene.has_rows() && scene.spans(ino).len() < before.len() / 2);
        for span in scene.spans(ino) {
            let found = scene.daemon.fs.read(ino, span.start, span.len()).ok();
            let expected =
                (span.extent.stripe != broken).then(|| &bytes[span.start as usize..][..span.len()]);
            assert!(found.as_deref() == expected);
        }
    }

    #[test]
    fn a_scrub_finds_what_no_write_has_noted() {
        let scene = Scene::usual();
        let ino = scene.torrent("torrent", 2 * CAPACITY);
        let forget = |txn: &mut Transaction| {
            scattered::forget(txn, ino, 0);
            scattered::forget(txn, ino, CAPACITY as u64);
            Ok(())
        };
        scene.daemon.pool.change(forget).unwrap();
        scene.wait(60);
        assert!(scene.spans(ino).len() > 200);
        scene.daemon.jobs.start_scrub().unwrap();
        scene.finish_jobs();
        assert_eq!(scene.spans(ino).len(), 2);
    }
}

#[test]
fn the_cleaner_splits_no_file_and_keeps_neighbours_together() {
    let (scene, bytes) = (Scene::usual(), noise(30 * PIECE));
    // They are written in another order than they were made.
    let mut files =
        Vec::from_iter((0..60).map(|name| (name.to_string(), scene.create(&name.to_string()))));
    files.reverse();
    for (_, ino) in &files {
        scene.daemon.fs.write(*ino, 0, &bytes, None).unwrap();
    }
    scene.daemon.pool.commit(Flush::Seal).unwrap();
    let kept = Vec::from_iter(
        files
            .iter()
            .step_by(2)
            .map(|(_, ino)| (*ino, scene.spans(*ino))),
    );
    (files.iter().skip(1).step_by(2)).for_each(|(name, ino)| scene.delete(name, *ino));
    let before = scene.placements().len();
    scene.finish_jobs();
    assert!(scene.placements().len() < before * 2 / 3);

    let mut last = BTreeMap::new();
    for (ino, before) in kept {
        let spans = scene.spans(ino);
        assert!(spans.len() <= before.len(), "{before:?} became {spans:?}");
        for span in spans {
            assert!(last.insert(span.extent.stripe, span.extent.at) < Some(span.extent.at));
        }
        scene.check(ino, &bytes);
    }
}

mod wide_pools {
    use super::*;

    fn filled(disks: usize, stripes: usize) -> (Scene, Ino) {
        let scene = Scene::new((disks, 64 << 20), (4, 2), 16 << 10);
        let ino = scene.fill(stripes);
        (scene, ino)
    }

    /// Takes steps until no stripe lies on all of `members`. Returns how many of the others
    /// on the first of them have been rebuilt by then.
    fn rebuilt_before(scene: &Scene, members: &[MemberId]) -> usize {
        let others = || scene.on_all_of(&members[..1]).len() - scene.on_all_of(members).len();
        let before = others();
        assert!(before > 20 && scene.on_all_of(members).len() > 8);
        while !scene.on_all_of(members).is_empty() {
            assert!(scene.step());
        }
        before - others()
    }

    #[test]
    fn the_stripes_that_lack_two_blocks_are_rebuilt_first() {
        let (scene, _) = filled(12, 200);
        scene.set_plugged(5, false);
        scene.remove_dead(0);
        assert_eq!(rebuilt_before(&scene, &[0, 5]), 0);
        scene.finish_jobs();
        assert_eq!(scene.on_all_of(&[0]), []);
    }

    #[test]
    fn a_rebuild_turns_to_them_when_a_second_disk_goes_and_after_a_crash() {
        let (scene, _) = filled(12, 300);
        scene.remove_dead(0);
        let before = scene.on_all_of(&[0]).len();
        while scene.on_all_of(&[0]).len() > before * 2 / 3 {
            assert!(scene.step());
        }
        scene.remove_dead(5);
        assert_eq!(rebuilt_before(&scene.after_power_cut(), &[0, 5]), 0);
        assert_eq!(rebuilt_before(&scene, &[0, 5]), 0);
        scene.finish_jobs();
        assert_eq!(scene.daemon.pool.roster().members.len(), 10);
    }

    #[test]
    fn stripes_beyond_help_hold_up_no_others() {
        let (scene, _) = filled(12, 100);
        scene.remove_dead(0);
        scene.remove_dead(1);
        scene.set_plugged(2, false);
        let hopeless = scene.on_all_of(&[0, 1, 2]);
        scene.finish_jobs();
        assert!(!hopeless.is_empty());
        assert_eq!(
            [0, 1].map(|it| scene.on_all_of(&[it])),
            [hopeless.clone(), hopeless]
        );
        scene.set_plugged(2, true);
        scene.finish_jobs();
        assert_eq!(scene.daemon.pool.roster().members.len(), 10);
    }

    #[test]
    fn a_dead_disk_of_twelve_keeps_all_the_others_busy() {
        let (scene, _) = filled(12, 800);
        let (before, lost) = (scene.placements(), scene.on_all_of(&[3]));
        scene.remove_dead(3);
        scene.finish_jobs();
        let after = scene.placements();
        let helpers = Vec::from_iter(
            lost.iter()
                .map(|id| before[id].member_set() - Members::of(3)),
        );
        let targets = Vec::from_iter(
            lost.iter()
                .map(|id| after[id].member_set() - before[id].member_set()),
        );
        for (sets, each, window) in [(helpers, 5, 16), (targets, 1, 64)] {
            let load = |member| sets.iter().filter(|it| it.contains(member)).count();
            let loads = Vec::from_iter(scene.daemon.pool.roster().voters().iter().map(load));
            println!("{loads:?}");
            assert!(
                loads
                    .iter()
                    .all(|load| (11 * load).abs_diff(each * sets.len()) < each * sets.len() / 4)
            );
            let used =
                |sets: &[Members]| sets.iter().fold(Members::NONE, |all, it| all | *it).len();
            assert!(sets.windows(window).all(|it| used(it) >= 10));
        }
    }

    #[test]
    fn the_sets_of_disks_stop_growing() {
        for disks in [24, 55] {
            let (scene, ino) = filled(disks, 40 * disks);
            let sealed = scene.sets();
            scene.remove_dead(1);
            scene.finish_jobs();
            let (rebuilt, bay) = (scene.sets(), scene.machine.lock().install(64 << 20));
            membership::add(&scene.daemon.pool, scene.daemon.backing(bay)).unwrap();
            scene.finish_jobs();
            println!(
                "{disks} disks: {sealed}, {rebuilt} and {} sets",
                scene.sets()
            );
            assert!((4 * disks..8 * disks).contains(&sealed) && scene.sets() < 16 * disks);

            let pool = &scene.daemon.pool;
            let blocks = |member| {
                pool.read(|view| stripes::usage_of(view, member))
                    .unwrap()
                    .stripes
            };
            let counts = BTreeSet::from_iter(pool.roster().voters().iter().map(blocks));
            assert!(
                counts.last().unwrap() - counts.first().unwrap() < 64,
                "{counts:?}"
            );
            scene.check(ino, &noise(64 << 10).repeat(40 * disks));
        }
    }

    #[test]
    fn each_view_has_its_own_counts() {
        let (scene, ino) = filled(8, 20);
        let (catalog, total) = (scene.daemon.pool.catalog(), |view: &View| {
            view.layouts()
                .unwrap()
                .values()
                .map(|it| it.stripes)
                .sum::<u64>()
        });
        let old = catalog.view().unwrap();
        let abandoned = catalog.prepare(|txn| {
            extents::unmap(txn, ino, 0..64 << 10, 1)?;
            Ok(total(txn))
        });
        assert_eq!(abandoned.unwrap().0, 19);
        assert_eq!(total(&catalog.view().unwrap()), 20);
        scene.delete("filler", ino);
        assert_eq!((total(&old), total(&catalog.view().unwrap())), (20, 0));
    }
}
