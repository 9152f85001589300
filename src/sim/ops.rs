//! What programs do: each operation on the real filesystem and on the model.
//!
//! An operation picks its files by number among those that exist, so it still
//! makes sense when a schedule is shrunk.

use fastrand::Rng;
use rustix::io::Errno;

use super::model::{Answer, File, Model, Place};
use super::{Verdict, observe, require};
use crate::error::Result;
use crate::format::rows::Time;
use crate::fs::{Allocate, AttrChanges, Caller, Fs, Node, Rename, Seek, SetXattr};
use crate::ids::{Dated, Ino};

/// Picks a file of the kind that the operation needs.
pub type Pick = u8;
/// Picks a directory, and one of a few names.
pub type Name = (Pick, u8);
/// Higher numbers stand for long names.
pub const SHORT_NAMES: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Regular,
    Directory,
    Symlink,
    Fifo,
    /// `O_TMPFILE`.
    Temporary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Make(Name, Kind),
    /// With offset and length, as are the next four.
    Write(Pick, usize, usize),
    Punch(Pick, usize, usize),
    Fallocate(Pick, usize, usize),
    Read(Pick, usize, usize),
    Append(Pick, usize),
    Truncate(Pick, usize),
    SeekFrom(Pick, usize),
    Link(Pick, Name),
    Unlink(Name),
    Rmdir(Name),
    Move(Name, Name, Rename),
    /// With a number for the name, and the length of the value.
    PutXattr(Pick, u8, usize, SetXattr),
    DropXattr(Pick, u8),
    /// Sets the mode, the owner and a time.
    SetAttr(Pick, u16),
    Open(Pick),
    Close(Pick),
    /// From a file in a snapshot, or a live one, to a live one. Each has its offset, and then comes the length.
    Copy(Option<Pick>, (Pick, usize), (Pick, usize), usize),
}

/// What the filesystem answered, and what it should have.
type Answers = (Result<()>, Answer);

fn nth(inos: impl Iterator<Item = Ino>, pick: Pick) -> Option<Ino> {
    let inos: Vec<_> = inos.collect();
    inos.get(usize::from(pick) % inos.len().max(1)).copied()
}

pub fn of_kind(model: &Model, kind: u32, pick: Pick) -> Option<Ino> {
    let fitting = model.files.iter().filter(|(_, file)| file.kind() == kind);
    nth(fitting.map(|(&ino, _)| ino), pick)
}

fn place(model: &Model, (pick, name): Name) -> Place {
    let dir = of_kind(model, libc::S_IFDIR, pick).expect("there is a root");
    let width = if name < SHORT_NAMES { 1 } else { 200 };
    (dir, format!("{name:0width$}").into_bytes())
}

/// The operation that removes the entry at `place`.
pub fn removal(model: &Model, place: &Place) -> Op {
    let directories = model.files.keys().filter(|&&ino| model.is_directory(ino));
    let pick = directories.take_while(|&&ino| ino != place.0).count() as Pick;
    let name = String::from_utf8_lossy(&place.1).parse().expect("a number");
    match model.is_directory(model.names[place]) {
        true => Op::Rmdir((pick, name)),
        false => Op::Unlink((pick, name)),
    }
}

/// Gives back one reference, as the kernel does.
pub fn forget(fs: &Fs, ino: Ino) {
    if fs.release(ino, 1) {
        // On failure it stays due.
        let _ = fs.free(ino);
    }
}

pub fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

/// Makes most noise compressible, or a part of it.
fn dull(bytes: &mut [u8]) {
    let quarters = bytes.first().map_or(0, |it| usize::from(it % 5));
    for part in bytes[..].chunks_mut(256).take(quarters * 100) {
        let kept = part.len() / 3;
        part[kept..].fill(quarters as u8);
    }
}

fn make(fs: &Fs, model: &mut Model, place: Place, kind: Kind) -> Verdict<Answers> {
    let (mode, target): (_, &[u8]) = match kind {
        Kind::Regular | Kind::Temporary => (libc::S_IFREG | 0o644, b""),
        Kind::Directory => (libc::S_IFDIR | 0o755, b""),
        Kind::Symlink => (libc::S_IFLNK | 0o777, b"../target"),
        Kind::Fifo => (libc::S_IFIFO | 0o600, b""),
    };
    let node = Node {
        mode,
        target,
        ..Node::default()
    };
    let name = (kind != Kind::Temporary).then_some(&place.1[..]);
    let made = fs.make(Caller::default(), place.0, name, node);
    let ino = made.as_ref().map_or(Ino::MAX - 1, |attr| attr.ino);
    let file = File {
        mode,
        data: target.to_vec().into(),
        ..File::default()
    };
    let taken = model.files.insert(ino, file.into()).is_some();
    require!(!taken, "inode {ino} was given out twice");
    if kind == Kind::Temporary {
        model.held.insert(ino);
        return Ok((made.map(drop), Ok(())));
    }
    let made = made.map(|attr| forget(fs, attr.ino));
    Ok((made, model.link(ino, place)))
}

fn seek(fs: &Fs, ino: Ino, data: &[u8], offset: usize) -> Verdict<Answers> {
    let hole = match fs.seek(ino, offset as u64, Seek::Hole) {
        Ok(hole) => hole as usize,
        Err(error) if offset < data.len() => return Ok((Err(error), Ok(()))),
        Err(error) => return Ok((Err(error), Err(Errno::NXIO))),
    };
    let end = match fs.seek(ino, hole as u64, Seek::Data) {
        Err(error) if error.errno() != Errno::NXIO => return Ok((Err(error), Ok(()))),
        found => found.map_or(data.len(), |end| end as usize),
    };
    let is_hole = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
    require!(
        hole >= offset
            && (hole < end || hole == data.len())
            && data.get(hole..end).is_some_and(is_hole),
        "inode {ino} is said to have a hole at {hole}..{end}"
    );
    Ok((Ok(()), Ok(())))
}

fn copy(
    fs: &Fs,
    model: &mut Model,
    snapshot: Option<Pick>,
    [(source, from), (target, to)]: [(Pick, usize); 2],
    len: usize,
) -> Verdict<Answers> {
    let snapshot = snapshot.and_then(|pick| model.snapshot(pick));
    let origin = snapshot.map_or(&*model, |at| &model.snapshots[at].1);
    let (Some(source), Some(target)) = (
        of_kind(origin, libc::S_IFREG, source),
        of_kind(model, libc::S_IFREG, target),
    ) else {
        return Ok((Ok(()), Ok(())));
    };
    let file = origin.files[&source].clone();
    let bytes = &file.data[file.clip(from..from + len)];
    let generation = match snapshot
        .map(|at| observe::snapshots(fs).map(|it| it.get(at).map(|it| it.1)))
        .transpose()
    {
        Ok(top) => top.flatten().and_then(|top| Dated::split(top).1),
        Err(error) => return Ok((Err(error), Ok(()))),
    };
    let source = Dated::number_in(source, generation);
    let copied = fs.copy_some((source, from as u64), (target, to as u64), len as u64);
    let count = *copied.as_ref().unwrap_or(&0) as usize;
    require!(
        copied.is_err() || (count <= bytes.len() && (count > 0) != bytes.is_empty()),
        "{count} bytes were copied"
    );
    if count > 0 {
        model.file(target).write(to, &bytes[..count]);
    }
    let overlaps = source == target && from.abs_diff(to) < bytes.len();
    Ok((
        copied.map(drop),
        if overlaps { Err(Errno::INVAL) } else { Ok(()) },
    ))
}

impl Op {
    /// Does the operation to both. Unless both answer `Ok`, `model` is to be thrown away.
    pub fn perform(self, fs: &Fs, model: &mut Model, rng: &mut Rng) -> Verdict<Answers> {
        let root = Caller::default();
        let any = |pick| nth(model.files.keys().copied(), pick).expect("there is a root");
        let xattr = |name: u8| format!("user.{name}").into_bytes();
        Ok(match self {
            Op::Make(name, kind) => make(fs, model, place(model, name), kind)?,
            Op::Write(pick, ..)
            | Op::Punch(pick, ..)
            | Op::Fallocate(pick, ..)
            | Op::Read(pick, ..)
            | Op::Append(pick, _)
            | Op::Truncate(pick, _)
            | Op::SeekFrom(pick, _) => match of_kind(model, libc::S_IFREG, pick) {
                Some(ino) => self.on_bytes(fs, ino, model.file(ino), rng)?,
                None => (Ok(()), Ok(())),
            },
            Op::Link(pick, name) => {
                let (ino, place) = (any(pick), place(model, name));
                let linked = fs.link(ino, place.0, &place.1).map(|_| forget(fs, ino));
                match model.is_directory(ino) {
                    true => (linked, Err(Errno::PERM)),
                    false => (linked, model.link(ino, place)),
                }
            }
            Op::Unlink(name) | Op::Rmdir(name) => {
                let (place, is_directory) = (place(model, name), self == Op::Rmdir(name));
                let removed = fs.remove(place.0, &place.1, is_directory);
                (removed, model.remove(&place, is_directory))
            }
            Op::Move(from, to, how) => {
                let (from, to) = (place(model, from), place(model, to));
                let moved = fs.rename((from.0, &from.1), (to.0, &to.1), how, None);
                (moved, model.rename(from, to, how))
            }
            Op::PutXattr(pick, name, len, how) => {
                let (ino, name, value) = (any(pick), xattr(name), noise(rng, len));
                let set = fs.set_xattr(root, ino, &name, &value, how);
                (set, model.file(ino).set_xattr(name, value, how))
            }
            Op::DropXattr(pick, name) => {
                let (ino, name) = (any(pick), xattr(name));
                let old = model.file(ino).xattrs.remove(&name);
                let expected = old.map(drop).ok_or(Errno::NODATA);
                (fs.remove_xattr(ino, &name), expected)
            }
            Op::SetAttr(pick, value) => {
                let (ino, seconds) = (any(pick), i64::from(value));
                let file = model.file(ino);
                file.mode = file.kind() | u32::from(value) & 0o777;
                (file.uid, file.atime) = (value.into(), Some(seconds));
                let changes = AttrChanges {
                    mode: Some(file.mode),
                    uid: Some(file.uid),
                    atime: Some(Time { seconds, nanos: 0 }),
                    ..AttrChanges::default()
                };
                (fs.setattr(root, ino, changes).map(drop), Ok(()))
            }
            Op::Copy(snapshot, source, target, len) => {
                copy(fs, model, snapshot, [source, target], len)?
            }
            Op::Open(pick) => match any(pick) {
                ino if model.held.insert(ino) => (fs.lookup(ino, b".").map(drop), Ok(())),
                _ => (Ok(()), Ok(())),
            },
            Op::Close(pick) => {
                if let Some(ino) = nth(model.held.iter().copied(), pick) {
                    forget(fs, ino);
                    model.release(ino);
                }
                (Ok(()), Ok(()))
            }
        })
    }

    fn on_bytes(self, fs: &Fs, ino: Ino, file: &mut File, rng: &mut Rng) -> Verdict<Answers> {
        let allocate = |offset: usize, len: usize, zero| {
            let keep_size = zero;
            let range = offset as u64..(offset + len) as u64;
            fs.allocate(ino, range, Allocate { zero, keep_size })
        };
        let result = match self {
            Op::Append(pick, len) => {
                return Op::Write(pick, file.data.len(), len).on_bytes(fs, ino, file, rng);
            }
            Op::Write(_, offset, len) => {
                let mut bytes = noise(rng, len);
                if fs.pool().catalog().geometry().compresses() {
                    dull(&mut bytes);
                }
                file.write(offset, &bytes);
                fs.write(ino, offset as u64, &bytes, None)
            }
            Op::Punch(_, offset, len) => {
                file.punch(offset..offset + len);
                allocate(offset, len, true)
            }
            Op::Fallocate(_, offset, len) => {
                file.resize(file.data.len().max(offset + len));
                allocate(offset, len, false)
            }
            Op::Truncate(_, size) => {
                file.resize(size);
                let changes = AttrChanges {
                    size: Some(size as u64),
                    ..AttrChanges::default()
                };
                fs.setattr(Caller::default(), ino, changes).map(drop)
            }
            Op::Read(_, offset, len) => {
                let read = fs.read(ino, offset as u64, len);
                let expected = &file.data[file.clip(offset..offset + len)];
                let wrong = read.as_ref().is_ok_and(|bytes| bytes != expected);
                require!(!wrong, "a read of inode {ino} returned wrong bytes");
                read.map(drop)
            }
            Op::SeekFrom(_, offset) => return seek(fs, ino, &file.data, offset),
            _ => unreachable!("{self:?} is not about bytes"),
        };
        Ok((result, Ok(())))
    }

    /// Offsets stay below `reach`.
    pub fn random(rng: &mut Rng, reach: usize) -> Op {
        // Low picks are likelier, so that operations meet.
        let pick = rng.u8(..2) * rng.u8(..);
        let mut name = || (rng.u8(..2) * rng.u8(..), rng.u8(..SHORT_NAMES));
        let (name, other) = (name(), name());
        let longest = [100, 3000, 9000, 20_000, 70_000][rng.usize(..5)];
        let (mut offset, mut len) = (rng.usize(..reach) >> rng.u8(..4), rng.usize(1..longest));
        if rng.u8(..4) == 0 {
            (offset, len) = (offset & !4095, len.next_multiple_of(4096));
        }
        let rename = [Rename::Replace, Rename::NoReplace, Rename::Exchange][rng.usize(..3)];
        let set = [SetXattr::Any, SetXattr::Create, SetXattr::Replace][rng.usize(..3)];
        match rng.u8(..100) {
            0..9 => Op::Make(name, Kind::Regular),
            9..12 => Op::Make(name, Kind::Directory),
            12 => Op::Make(name, Kind::Symlink),
            13 => Op::Make(name, Kind::Fifo),
            14 => Op::Make(name, Kind::Temporary),
            15..40 => Op::Write(pick, offset, len),
            40..52 => Op::Append(pick, len),
            52..57 => Op::Punch(pick, offset, len),
            57 => Op::Fallocate(pick, offset, len),
            58..63 => Op::Truncate(pick, offset),
            63..68 => Op::Read(pick, offset, len),
            68..70 => Op::SeekFrom(pick, offset),
            70..73 => Op::Link(pick, name),
            73..79 => Op::Unlink(name),
            79..81 => Op::Rmdir(name),
            81..88 => Op::Move(name, other, rename),
            88..92 => Op::PutXattr(pick, name.1, len / 2, set),
            92 => Op::DropXattr(pick, name.1),
            93..95 => Op::SetAttr(pick, rng.u16(..)),
            95..98 => Op::Open(pick),
            _ => Op::Close(pick),
        }
    }
}
