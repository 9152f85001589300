//! Forged streams: whatever a pool takes or refuses, its tables stay sound.

use std::sync::LazyLock;

use super::edit;
use super::sample::{CALLER, SNAPSHOT, Sample, make};
use crate::error::Result;
use crate::format::rows::ROOT;
use crate::format::stream::{Decoder, Encoder, Record};
use crate::format::wire;
use crate::fs::{Allocate, Fs, Rename, SetXattr};
use crate::snapshots::{Receiver, Sender, commands};
use crate::testing::Instance;

/// Of every kind. They build on the sample's snapshot.
static RECORDS: LazyLock<Vec<Record>> = LazyLock::new(|| records().expect("memory does not fail"));

fn records() -> Result<Vec<Record>> {
    let Instance { fs, .. } = Sample::new().open()?;
    let [dir, large] = [&b"dir"[..], b"large"].map(|name| {
        fs.lookup(ROOT, name)
            .ok()
            .flatten()
            .expect("the sample has it")
            .ino
    });
    let inner = make(
        &fs,
        make(&fs, ROOT, b"outer", libc::S_IFDIR)?,
        b"inner",
        libc::S_IFDIR,
    )?;
    fs.remove(dir, b"clone", false)?;
    fs.rename((ROOT, b"dir"), (inner, b"moved"), Rename::Replace, None)?;
    fs.remove(ROOT, b"small", false)?;
    fs.set_xattr(CALLER, large, b"user.new", b"value", SetXattr::Any)?;
    fs.allocate(
        large,
        5000..9000,
        Allocate {
            zero: true,
            keep_size: true,
        },
    )?;
    commands::create(&fs, b"second", None)?;
    let (mut decoder, bytes) = (
        Decoder::default(),
        Sender::new(fs, b"second", Some(SNAPSHOT), None)?
            .next_part()?
            .0,
    );
    decoder.push(&bytes);
    Ok(std::iter::from_fn(|| decoder.next_record().expect("it was just made")).collect())
}

/// Each six bytes of `input` change, drop or repeat a record, or swap two.
fn forged(input: &[u8]) -> Vec<u8> {
    let mut records = RECORDS.clone();
    for [at, action, edits @ ..] in input.as_chunks::<6>().0 {
        let [at, other] = [at, &edits[0]].map(|it| usize::from(*it) % records.len());
        let mut bytes = wire::encode(&records[at]);
        match action % 8 {
            0 if records.len() > 1 => drop(records.remove(at)),
            1 => records.swap(at, other),
            2 => records.insert(other, records[at].clone()),
            _ => {
                edit(
                    &mut bytes,
                    &[edits[0], edits[1], edits[2] / 128, edits[3] >> (action % 8)],
                );
                records[at] = wire::decode(&bytes).unwrap_or(records[at].clone());
            }
        }
    }
    let (mut encoder, mut bytes) = (Encoder::default(), Vec::new());
    records
        .iter()
        .for_each(|record| encoder.append(&mut bytes, record));
    bytes
}

/// What the top directory shows.
fn listing(fs: &Fs) -> String {
    let mut shown = String::new();
    let listed = fs.list(ROOT, 0, false, |_, name, attr| {
        shown += &format!(
            "{:?}",
            (
                name,
                attr.ino,
                attr.inode.size,
                attr.inode.ctime,
                fs.read(attr.ino, 0, 400).ok()
            )
        );
        true
    });
    listed.map(|()| shown).expect("the pool is sound")
}

pub fn stream(input: &[u8]) {
    let daemon = Sample::new().open().expect("the sample is valid");
    let fs = &daemon.fs;
    commands::begin_rollback(fs, SNAPSHOT, true, &|_| ()).expect("the sample is valid");
    let before = listing(fs);
    for (bytes, is_forged) in [(input, true), (&forged(input), input.len() >= 6)] {
        let mut receiver = Receiver::new(fs.clone());
        let result = (receiver.feed(bytes, &|_| ())).and_then(|_| receiver.feed(&[], &|_| ()));
        assert!(
            result.is_ok() || (is_forged && listing(fs) == before),
            "{result:?}"
        );
    }
    for step in [
        |fs: &Fs| fs.transitions().finish_rollback(),
        |fs: &Fs| fs.transitions().give_up_receiving(),
    ] {
        step(fs).expect("the pool is sound");
        assert_eq!(daemon.audit().expect("the pool is sound").examples, [""; 0]);
    }
    commands::begin_rollback(fs, SNAPSHOT, true, &|_| ())
        .and_then(|()| fs.transitions().finish_rollback())
        .expect("the pool is sound");
    assert_eq!(listing(fs), before);
}
