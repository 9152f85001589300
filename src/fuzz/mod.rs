//! What the fuzzer runs: one function for each parser of disk bytes, one for streams, and one for
//! the control socket. None may panic, hang or allocate without bound.
//!
//! Random bytes would never pass a checksum, so each input is also tried with a
//! valid frame around it. The tests here run the same functions on seeded input.

mod frames;
mod keys;
mod sample;
mod streams;

use std::path::PathBuf;

pub use self::frames::frames;
pub use self::keys::keys;
use self::sample::Sample;
pub use self::streams::stream;
use crate::buf::{Buf, PAGE};
use crate::control::protocol::{self, REQUEST_LIMIT, Request};
use crate::control::server::Server;
use crate::control::session::Session;
use crate::crypto::Key;
use crate::daemon::Daemon;
use crate::format::history::History;
use crate::format::label::{self, Label};
use crate::format::node::Node;
use crate::format::wire::Features;
use crate::format::{files, journal, superblock, wire};

/// The payload of the frame at the start of `file`, and that frame's magic.
fn payload_of(file: &[u8]) -> (wire::Magic, Vec<u8>) {
    let magic = *file.first_chunk().expect("the sample is valid");
    (
        magic,
        wire::unframe(magic, file)
            .expect("the sample is valid")
            .0
            .to_vec(),
    )
}

/// Takes each four bytes of `edits` as a place in `bytes`, a run length and a new value.
fn edit(bytes: &mut [u8], edits: &[u8]) {
    for &[low, high, run, value] in edits.as_chunks().0 {
        let at = usize::from(u16::from_le_bytes([low, high])) % bytes.len().max(1);
        bytes
            .iter_mut()
            .skip(at)
            .take(1 + usize::from(run % 8))
            .for_each(|byte| *byte = value);
    }
}

pub fn label(input: &[u8]) {
    let _ = Label::parse(input);
    let _ = label::parse_root_name(&String::from_utf8_lossy(input));
    let sample = Sample::new();
    sample.rewrite(files::LABEL, |file| {
        let (magic, mut payload) = payload_of(file);
        edit(&mut payload, input);
        *file = wire::frame(magic, Features::default(), &payload).0;
    });
    sample.exercise();
}

/// Changes the state files. Those of format 1 are only parsed: redb trusts a page that
/// matches its checksum.
pub fn state(input: &[u8]) {
    let sample = Sample::new();
    for name in files::STATES {
        sample.rewrite(name, |file| {
            let header = wire::header(superblock::MAGIC, file).expect("the sample is valid");
            let (magic, mut payload) = payload_of(file);
            edit(&mut payload, input);
            for (version, payload) in [(1, input), (1, &payload), (2, input)] {
                let _ = superblock::parse(wire::Header { version, ..header }, payload, None);
            }
            *file = wire::frame(magic, Features::default(), &payload).0;
        });
    }
    sample.exercise();
}

/// Changes a node of the tree, and makes the checksums above it fit.
pub fn tree(input: &[u8]) {
    if let Some(node) = Node::parse(input) {
        (0..node.len()).for_each(|index| assert_eq!(node.search(&node.key(index)), Ok(index)));
    }
    let sample = Sample::new();
    if let Some((&child, edits)) = input.split_first() {
        sample.forge_node(child.into(), |page| edit(page, edits));
    }
    sample.exercise();
}

pub fn journal(input: &[u8]) {
    journal::parse(input, &mut History::default(), 0, None);
    let key = Key::random();
    let (magic, mut payload) = payload_of(
        &journal::encode(
            &History::default(),
            (Features::default(), None),
            0,
            [].into_iter(),
        )
        .0,
    );
    payload.extend(input);
    let records = [
        &Buf::padded(&wire::frame(magic, Features::default(), &payload).0)[..],
        input,
    ]
    .concat();
    let mut history = History::default();
    journal::parse(&records, &mut history, 0, Some(&key));
    assert_eq!(history.sequence, 0, "a record passes without its key");
    journal::parse(&records, &mut history, 0, None);
    assert!(history.sequence <= (records.len() / PAGE + 1) as u64);
}

/// Damages every block file of one disk. The files must still read right.
pub fn block(input: &[u8]) {
    let sample = Sample::new();
    let Some((&[disk, cut], edits)) = input.split_first_chunk() else {
        return;
    };
    sample.rewrite_on(disk.into(), files::BLOCKS, |file| {
        edit(file, edits);
        file.truncate(
            file.len()
                .saturating_sub(usize::from(cut.saturating_sub(128)) * 200),
        );
    });
    assert!(sample.exercise(), "a file was lost or garbled");
}

/// Commits changed, removed and invented rows.
pub fn tables(mut input: &[u8]) {
    let sample = Sample::new();
    sample.commit(|rows| {
        let keys: Vec<_> = rows.keys().cloned().collect();
        while let Some((&[row, action], rest)) = input.split_first_chunk() {
            let bytes;
            (bytes, input) = rest.split_at(rest.len().min(4 + usize::from(action >> 5) * 4));
            let mut key = keys[usize::from(row) % keys.len()].clone();
            let mut value = rows[&key].clone();
            match action % 8 {
                0 => value = None,
                1 => value = Some(bytes.to_vec()),
                2 | 3 => edit(&mut key, bytes),
                _ => edit(value.get_or_insert_default(), bytes),
            }
            rows.insert(key, value);
        }
    });
    sample.exercise();
}

/// Requests that name a new disk are only parsed: they would write to this machine.
pub fn control(mut input: &[u8]) {
    let (mut server, mut session) = (None, Session::default());
    while let Ok(request) = protocol::receive::<Request>(&mut input, REQUEST_LIMIT) {
        if !matches!(
            request,
            Request::Add { .. } | Request::Replace { .. } | Request::ForecastDisks { .. }
        ) {
            let open = || {
                let pool = Sample::new().open().expect("the sample is valid").pool;
                Server::new(Daemon::new(pool, PathBuf::from("/pool")).expect("the sample is valid"))
            };
            let _ = server
                .get_or_insert_with(open)
                .answer(request, &mut session);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const REQUESTS: &str = include_str!("../../fuzz/seeds/control/requests");

    fn on_seeded_input(target: fn(&[u8]), rounds: u64) {
        for seed in 0..rounds {
            let mut random = fastrand::Rng::with_seed(seed);
            let extreme = |random: &mut fastrand::Rng| {
                [0, 1, 0xff, random.u8(..), random.u8(..)][random.usize(..5)]
            };
            let input: Vec<u8> = (0..random.usize(..48))
                .map(|_| extreme(&mut random))
                .collect();
            println!("seed {seed}: {input:?}");
            target(&input);
        }
    }

    #[test]
    fn the_untouched_sample_reads_right_and_a_wrecked_one_does_not() {
        assert!(Sample::new().exercise());
        let wrecked = Sample::new();
        wrecked.rewrite(files::BLOCKS, |file| file.fill(0));
        assert!(!wrecked.exercise());
    }

    #[test]
    fn labels_and_states_cause_no_panic() {
        on_seeded_input(label, 20);
        on_seeded_input(state, 100);
    }

    #[test]
    fn forged_nodes_cause_no_panic() {
        on_seeded_input(tree, 200);
    }

    #[test]
    fn journals_and_rows_cause_no_panic() {
        on_seeded_input(journal, 2000);
        on_seeded_input(tables, 200);
    }

    #[test]
    fn frames_and_key_slots_cause_no_panic() {
        on_seeded_input(frames, 1000);
        on_seeded_input(keys, 300);
    }

    #[test]
    fn damaged_blocks_are_read_around() {
        on_seeded_input(block, 30);
    }

    #[test]
    fn forged_streams_leave_a_sound_pool() {
        on_seeded_input(stream, 600);
    }

    #[test]
    fn requests_cause_no_panic() {
        let parsed = REQUESTS
            .lines()
            .filter(|line| serde_json::from_str::<Request>(line).is_ok());
        assert_eq!(parsed.count(), REQUESTS.lines().count());
        let mutated = |edits: &[u8]| {
            let mut input = REQUESTS.as_bytes().to_vec();
            edit(&mut input, &edits[..edits.len().min(4)]);
            control(&input);
        };
        on_seeded_input(mutated, 40);
    }
}
