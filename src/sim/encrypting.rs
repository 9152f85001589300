//! Encryption in a schedule, and the tests of it.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::impostors::INVISIBLE;
use super::ops;
use super::ops::Op::*;
use super::run::{self, Run};
use super::schedule::Mishap::*;
use super::schedule::Step::*;
use super::schedule::{Rig, Schedule, Shape};
use super::search::{assert_passes, visit_every_crash_point};
use super::{Verdict, require};
use crate::buf::PAGE;
use crate::code::CodeKind::*;
use crate::crypto::{Cost, Key, KeySlot};
use crate::data::Urgency;
use crate::error::Error;
use crate::format::rows::ROOT;
use crate::format::{files, superblock, wire};
use crate::fs::{Caller, Node};
use crate::hash::xxh3_128;
use crate::ids::{Ino, PoolId, StripeId};
use crate::pool::{Flush, keys};
use crate::reasons::Refusal;
use crate::replica::Access;
use crate::testing::{Fault, Instance, Machine, SharedMachine, Volume};

pub const PASSPHRASE: &[u8] = b"simulated";
const RIG: Rig = Rig {
    is_encrypted: true,
    ..Rig::new(Shape(PmRbt, 3, 3), 6)
};

/// Each key and nonce that any daemon of a machine or of its copies has used, with a hash of the outcome.
#[derive(Default)]
pub struct Nonces {
    used: Mutex<HashMap<(u128, u128), u128>>,
    repeats: Mutex<usize>,
}

impl Nonces {
    pub fn watch(machine: &mut Machine) -> Arc<Nonces> {
        let nonces = Arc::<Nonces>::default();
        let own = nonces.clone();
        let witness =
            Arc::new(move |key: &[u8], nonce, outcome: &[u8]| own.note(key, nonce, outcome));
        machine.key = machine.key.take().map(|it| it.watched_by(witness));
        nonces
    }

    /// SIV has the longer key. Its nonce follows from the message, so the very same one may come again.
    fn note(&self, key: &[u8], nonce: u128, outcome: &[u8]) {
        let (outcome, is_siv) = (xxh3_128(outcome), key.len() == 64);
        let before = self.used.lock().insert((xxh3_128(key), nonce), outcome);
        *self.repeats.lock() += usize::from(before.is_some_and(|it| !is_siv || it != outcome));
    }

    pub fn check(&self) -> Verdict {
        let repeats = *self.repeats.lock();
        require!(
            repeats == 0,
            "{repeats} times, a key and a nonce were used again"
        );
        Ok(())
    }
}

/// The key slots in either state file of a disk.
fn slots_on(volume: &Volume) -> Vec<KeySlot> {
    let mut slots = Vec::new();
    for name in files::STATES {
        volume.clone().rewrite(name, |file| {
            let parsed = wire::header(superblock::MAGIC, file)
                .ok()
                .and_then(|header| {
                    superblock::parse(header, wire::unframe(superblock::MAGIC, file).ok()?.0, None)
                });
            slots.extend(
                parsed
                    .and_then(|it| it.0.lock)
                    .into_iter()
                    .flat_map(|it| it.slots),
            );
        });
    }
    slots
}

impl Run {
    pub fn change_key(&mut self) -> Verdict {
        let (pool, key) = (self.daemon().pool.clone(), self.machine.lock().key.clone());
        let slot = KeySlot::new(&key.expect("it is encrypted"), PASSPHRASE, Cost::LEAST, 0);
        let changed = keys::slots(&pool).and_then(|old| {
            keys::add(&pool, slot.expect("it costs little"))?;
            keys::remove(&pool, old[0].number, &old)
        });
        self.acknowledge(changed)
    }

    /// In a whole pool, no disk has a key that was removed.
    pub fn check_keys(&self) -> Verdict {
        let Ok(present) = keys::slots(&self.daemon().pool) else {
            return Ok(());
        };
        for bay in self.members().into_iter().filter_map(|it| it.1) {
            let found = slots_on(&self.machine.lock().bays[bay].volume);
            require!(
                !found.is_empty() && found.iter().all(|it| present.contains(it)),
                "disk {bay} has other keys"
            );
        }
        Ok(())
    }
}

#[test]
fn every_crash_point_of_changing_a_key_with_a_disk_away() {
    let rig = Rig {
        is_encrypted: true,
        ..Rig::new(Shape(Rs, 2, 1), 3)
    };
    let setup = Schedule::of(
        0,
        rig,
        &[
            Do(Append(0, 3000)),
            Commit(Flush::Changes),
            Suffer(Unplug(0)),
        ],
    );
    assert!(visit_every_crash_point(&setup, &[ChangeKey, Suffer(Restore(0)), Look]) > 20);
}

#[test]
fn a_lost_write_leaves_no_removed_key_behind() {
    let rig = Rig {
        is_encrypted: true,
        ..Rig::new(Shape(Rs, 2, 1), 3)
    };
    for skip in 0..10 {
        let steps = [
            Suffer(Inject(0, Fault::LostWrite, skip, 1)),
            ChangeKey,
            Heal,
        ];
        assert_passes(&Schedule::of(0, rig, &steps));
    }
}

#[test]
fn a_nonce_that_comes_again_is_noticed() {
    let mut machine = run::created(RIG).0;
    let nonces = Nonces::watch(&mut machine);
    let seal = |salt| {
        (machine.key.as_ref().unwrap().for_stripe(StripeId(1), salt)).seal(0, &mut [0; PAGE])
    };
    [1, 2].into_iter().for_each(seal);
    assert!(nonces.check().is_ok());
    seal(1);
    assert!(nonces.check().is_err());
}

/// A pool with one file, of which the last bytes are only in the journal.
struct Vault {
    machine: SharedMachine,
    id: PoolId,
    ino: Ino,
    bytes: Vec<u8>,
}

impl Vault {
    fn new() -> Vault {
        let (machine, id) = run::created(RIG);
        let (machine, bytes) = (
            Arc::new(Mutex::new(machine)),
            ops::noise(&mut fastrand::Rng::with_seed(0), 30_100),
        );
        let Instance { fs, pool, .. } =
            Instance::start(&machine, id, Access::default(), Some(0)).unwrap();
        let node = Node {
            mode: libc::S_IFREG,
            ..Node::default()
        };
        let ino = fs
            .make(Caller::default(), ROOT, Some(b"file"), node)
            .unwrap()
            .ino;
        fs.write(ino, 0, &bytes[..30_000], None).unwrap();
        pool.commit(Flush::Checkpoint).unwrap();
        fs.write(ino, 30_000, &bytes[30_000..], None).unwrap();
        fs.fsync().unwrap();
        Vault {
            machine,
            id,
            ino,
            bytes,
        }
    }

    fn mount(&self) -> crate::error::Result<Instance> {
        Instance::start(&self.machine, self.id, Access::default(), Some(1))
    }

    fn read(&self, daemon: &Instance) -> crate::error::Result<()> {
        let found = daemon.fs.read(self.ino, 0, 1 << 20)?;
        assert!(found == self.bytes);
        Ok(())
    }

    fn alter(
        &self,
        bays: std::ops::Range<usize>,
        file: &str,
        mut change: impl FnMut(&mut Vec<u8>),
    ) {
        (self.machine.lock().bays[bays].iter_mut())
            .for_each(|it| it.volume.rewrite(file, &mut change));
    }

    /// Changes the first page of their blocks, so that it passes its checksum.
    fn forge_blocks(&self, bays: std::ops::Range<usize>) {
        let mut at = 0;
        self.alter(bays, files::BLOCKS, |file| {
            at += 10;
            (file[at..].iter_mut().zip(INVISIBLE)).for_each(|(byte, flip)| *byte ^= flip)
        });
    }
}

#[test]
fn a_missing_or_wrong_key_opens_nothing_and_writes_nothing() {
    let vault = Vault::new();
    let calls = vault.machine.lock().calls;
    vault.machine.lock().key = None;
    assert!(
        matches!(vault.mount(), Err(Error::Refused(it)) if matches!(*it, Refusal::KeyNeeded(_)))
    );
    vault.machine.lock().key = Some(Key::random());
    assert!(matches!(vault.mount(), Err(Error::Refused(_))));
    assert_eq!(vault.machine.lock().calls, calls);
}

#[test]
fn altered_blocks_are_repaired_from_parity_or_not_returned() {
    for altered in 1..=3 {
        let vault = Vault::new();
        vault.forge_blocks(0..altered);
        let daemon = vault.mount().unwrap();
        vault.read(&daemon).unwrap();
        assert!(daemon.pool.data().fetcher().first_suspect().is_some());
        while daemon.jobs.step(Urgency::Idle).unwrap() {}
        daemon.jobs.start_scrub().unwrap();
        while daemon.jobs.step(Urgency::Idle).unwrap() {}
        daemon.pool.sync().unwrap();
        vault.read(&daemon).unwrap();
        assert!(daemon.pool.data().fetcher().first_suspect().is_none());
    }
    let vault = Vault::new();
    vault.forge_blocks(0..6);
    assert!(matches!(
        vault.read(&vault.mount().unwrap()),
        Err(Error::Unavailable(_))
    ));
}

#[test]
fn altered_metadata_counts_as_damage_although_its_hash_fits() {
    // Flips a bit near the end of the payload in each frame.
    let reframe = |file: &mut Vec<u8>| {
        for page in file.chunks_mut(PAGE).filter(|it| it.starts_with(b"RGNFS")) {
            let magic = *page.first_chunk().unwrap();
            let (header, payload) = (
                wire::header(magic, page).unwrap(),
                wire::unframe(magic, page),
            );
            let mut payload = payload.unwrap().0.to_vec();
            *payload.iter_mut().nth_back(16).unwrap() ^= 1;
            let frame = wire::frame(magic, header.features, &payload).0;
            page[..frame.len()].copy_from_slice(&frame);
        }
    };
    let flip = |file: &mut Vec<u8>| file.iter_mut().step_by(PAGE).for_each(|it| *it ^= 1);
    for (file, change) in [
        ("state", &reframe as &dyn Fn(&mut _)),
        (files::JOURNAL, &reframe),
        (files::PAGES, &flip),
    ] {
        let vault = Vault::new();
        vault.alter(0..2, file, change);
        vault.read(&vault.mount().unwrap()).unwrap();

        let vault = Vault::new();
        vault.alter(0..6, file, change);
        // A journal ends at a record that is not genuine.
        let size = vault
            .mount()
            .map(|it| it.fs.getattr(vault.ino).unwrap().inode.size);
        assert_eq!(
            size.ok(),
            (file == files::JOURNAL).then_some(30_000),
            "{file}"
        );
    }
}
