//! Where bytes come to lie: in files that are put in order, and on the disks of wide pools.

mod defragmenting;
mod wide_pools;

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
