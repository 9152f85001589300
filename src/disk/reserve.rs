//! The reserve: a file of set-aside space, given up when accepted writes meet a full disk.

use std::io;

use super::dir::Dir;
use crate::buf::{Buf, PAGE};
use crate::format::files;

/// The least that metadata takes from the reserve at a time.
const METADATA_DRAW: usize = 64 << 10;

const FILL_STEP: u64 = 1 << 20;

/// Bytes that no filesystem can compress, or share with another offset.
fn noise(offset: u64, len: usize) -> Buf {
    let mut buf = Buf::new(len);
    for (word, at) in buf.chunks_mut(8).zip(offset / 8..) {
        word.copy_from_slice(&crate::hash::xxh3_64(&at.to_le_bytes()).to_le_bytes());
    }
    buf
}

/// Writes metadata, drawing on the reserve if the disk is full.
pub fn write_metadata(dir: &Dir<'_>, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
    write_keeping(dir, 0, file, offset, bytes)
}

/// The same, but leaves `keep` bytes of the reserve.
pub fn write_keeping(
    dir: &Dir<'_>,
    keep: u64,
    file: &str,
    offset: u64,
    bytes: &[u8],
) -> io::Result<()> {
    let len = bytes.len().max(METADATA_DRAW) as u64;
    draw_for(dir, len, keep, || dir.write(file, offset, &[bytes]))
}

/// Makes an empty file durable, drawing on the reserve if the disk is full.
pub fn mark(dir: &Dir<'_>, file: &str) -> io::Result<()> {
    draw_for(dir, METADATA_DRAW as u64, 0, || {
        dir.allocate(file, 0)?;
        dir.sync(file)?;
        dir.sync_dir("")
    })
}

/// Runs `write`, which needs about `len` bytes. While the disk is full, gives
/// up that much of the reserve, down to `keep`, and tries again. More would
/// only go to whichever program is filling the disk.
pub fn draw_for(
    dir: &Dir<'_>,
    len: u64,
    keep: u64,
    write: impl Fn() -> io::Result<()>,
) -> io::Result<()> {
    let keep = keep.next_multiple_of(PAGE as u64);
    let is_full = |result: &io::Result<()>| result.as_ref().is_err_and(Dir::is_full);
    let shared = dir.wait_for(|patience| dir.room.try_read_for(patience))?;
    let first = write();
    drop(shared);
    if !is_full(&first) {
        return first;
    }
    let _alone = dir.wait_for(|patience| dir.room.try_write_for(patience))?;
    loop {
        let result = write();
        if !is_full(&result) {
            return result;
        }
        let size = dir.size(files::RESERVE).unwrap_or(0);
        // If that much is free, it is not bytes that the disk lacks.
        let space = dir.space()?;
        if size <= keep || (space.free_inodes == 0 && space.free_bytes > 2 * len) {
            return result;
        }
        let rest = size.saturating_sub(len).max(keep);
        dir.allocate(
            files::RESERVE,
            if space.keeps_cut_extents { 0 } else { rest },
        )?;
        dir.sync(files::RESERVE)?;
        if space.keeps_cut_extents {
            grow(dir, 0, rest)?;
        }
    }
}

/// Brings the reserve to `len` bytes, if that leaves half as much free.
pub fn refill(dir: &Dir<'_>, len: u64) -> io::Result<()> {
    if dir.size(files::RESERVE).is_ok_and(|size| size == len) {
        return Ok(());
    }
    let _alone = dir.wait_for(|patience| dir.room.try_write_for(patience))?;
    let size = dir.size(files::RESERVE).unwrap_or(0);
    if dir.space()?.free_bytes < len.saturating_sub(size) + len / 2 {
        return Ok(());
    }
    grow(dir, size, len)
}

/// Goes as far as there is room.
fn grow(dir: &Dir<'_>, size: u64, len: u64) -> io::Result<()> {
    match set_aside(dir, size, len) {
        Err(error) if Dir::is_full(&error) => Ok(()),
        result => result,
    }
}

fn set_aside(dir: &Dir<'_>, size: u64, len: u64) -> io::Result<()> {
    if !dir.allocate(files::RESERVE, len)? && size < len {
        // Only bytes take room here, and the length must never say more than they do.
        let start = size - size % PAGE as u64;
        dir.allocate(files::RESERVE, start)?;
        for at in (start..len).step_by(FILL_STEP as usize) {
            let step = FILL_STEP.min(len - at).next_multiple_of(PAGE as u64);
            dir.write(files::RESERVE, at, &[&noise(at, step as usize)])?;
        }
        dir.allocate(files::RESERVE, len)?;
    }
    dir.sync(files::RESERVE)
}

/// Empties a reserve that is only a hole, so that it gets filled.
pub fn empty_if_hollow(dir: &Dir<'_>) -> io::Result<()> {
    let Some(size @ 1..) = dir.size_if_any(files::RESERVE)? else {
        return Ok(());
    };
    let is_hollow = match dir.allocate(files::RESERVE, size) {
        Ok(set_aside) => !set_aside && dir.read(files::RESERVE, 0, 8)?.iter().all(|&it| it == 0),
        Err(error) if Dir::is_full(&error) => return Ok(()),
        Err(error) => return Err(error),
    };
    if is_hollow {
        dir.allocate(files::RESERVE, 0)?;
    }
    dir.sync(files::RESERVE)
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::io::ErrorKind;
    use std::sync::Arc;
    use std::sync::atomic::AtomicU64;
    use std::sync::atomic::Ordering::SeqCst;

    use std::time::Duration;

    use super::*;
    use crate::disk::{self, BackingDir, Batch};

    #[test]
    fn writes_that_meet_a_full_disk_together_draw_on_the_reserve_in_turn() {
        const LEN: u64 = PAGE as u64;
        let scratch = tempfile::tempdir().unwrap();
        let backing = BackingDir::local(scratch.path().to_owned());
        let made = disk::run(&backing, "".into(), |dir| {
            dir.allocate(files::RESERVE, 3 * LEN)
        });
        made.unwrap();
        let (mut batch, writing) = (Batch::default(), Arc::new(AtomicU64::new(0)));
        for _ in 0..3 {
            let writing = writing.clone();
            batch.submit((), Some(backing.clone()), "".into(), move |dir| {
                let (attempts, rivals) = (Cell::new(0), Cell::new(0));
                let result = draw_for(dir, LEN, 0, || {
                    rivals.set(writing.fetch_add(1, SeqCst));
                    std::thread::sleep(Duration::from_millis(30));
                    rivals.set(rivals.get() + writing.fetch_sub(1, SeqCst) - 1);
                    match attempts.replace(attempts.get() + 1) {
                        ..2 => Err(ErrorKind::StorageFull.into()),
                        _ => Ok(()),
                    }
                });
                result.map(|()| rivals.get())
            });
        }
        batch.for_each(|((), rivals)| assert_eq!(rivals.unwrap(), 0));
        let left = disk::run(&backing, "".into(), |dir| dir.size(files::RESERVE));
        assert_eq!(left.unwrap(), 0);
    }
}
