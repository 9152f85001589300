//! What is measured. Each returns MB per second, or operations per second.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::num::NonZeroU64;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Result, ensure};
use rustix::fs::{Advice, fadvise};

use super::machine::sh;
use super::systems::System;
use crate::support::{self, Scratch};

pub const MIB: u64 = 1 << 20;
const PAGE: u64 = 4096;

pub fn rate(amount: f64, work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    work()?;
    Ok(amount / began.elapsed().as_secs_f64())
}

pub fn noise(len: u64) -> Vec<u8> {
    support::noise(len, len as usize)
}

/// Writes of 1 MiB, then `fsync`.
pub fn write(path: &Path, mib: u64) -> Result<f64> {
    let chunk = noise(MIB);
    rate((mib * MIB) as f64 / 1e6, || {
        let mut file = File::create(path)?;
        (0..mib).try_for_each(|_| file.write_all(&chunk))?;
        Ok(file.sync_all()?)
    })
}

/// Reads of 128 KiB, as `cat` makes them.
pub fn read(path: &Path, mib: u64) -> Result<f64> {
    read_and(path, mib, |_| Ok(()))
}

/// The same without filling the page cache. A virtual machine's host may supply memory only
/// when it is first touched, and then a long read mostly measures that.
pub fn read_dropping(path: &Path, mib: u64) -> Result<f64> {
    read_and(path, mib, |file| {
        let done = NonZeroU64::new(rustix::fs::tell(file)?);
        Ok(fadvise(file, 0, done, Advice::DontNeed)?)
    })
}

/// Calls `pause` after each 64 MiB.
fn read_and(path: &Path, mib: u64, pause: fn(&File) -> Result<()>) -> Result<f64> {
    let (expected, mut chunk) = (noise(MIB), vec![0; 128 << 10]);
    let speed = rate((mib * MIB) as f64 / 1e6, || {
        let mut file = File::open(path)?;
        for count in 1..=mib * 8 {
            file.read_exact(&mut chunk)?;
            if count % 512 == 0 {
                pause(&file)?;
            }
        }
        Ok(())
    })?;
    ensure!(expected.ends_with(&chunk), "{path:?} reads back wrong");
    Ok(speed)
}

/// Writes or reads so many MiB of a file.
pub type Stream = fn(&Path, u64) -> Result<f64>;

pub fn streams_in(dir: &Path, streams: u64) -> impl Iterator<Item = PathBuf> {
    (0..streams).map(|stream| dir.join(stream.to_string()))
}

/// Has several threads share `mib`, each in a file of its own.
pub fn together(dir: &Path, streams: u64, mib: u64, work: Stream) -> Result<f64> {
    rate((mib * MIB) as f64 / 1e6, || {
        in_threads(streams_in(dir, streams), |file| {
            work(&file, mib / streams).map(drop)
        })
    })
}

pub fn in_threads<T: Send>(
    shares: impl Iterator<Item = T>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    std::thread::scope(|scope| {
        let threads = Vec::from_iter(shares.map(|share| scope.spawn(|| work(share))));
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("no panic"))
    })
}

fn at_random_pages(
    mib: u64,
    (count, seed): (u64, u64),
    mut operation: impl FnMut(u64) -> std::io::Result<()>,
) -> Result<f64> {
    let mut random = fastrand::Rng::with_seed(seed);
    rate(count as f64, || {
        Ok((0..count).try_for_each(|_| operation(random.u64(..mib * MIB / PAGE) * PAGE))?)
    })
}

pub fn random_reads(path: &Path, mib: u64, count: u64) -> Result<f64> {
    random_readers(path, mib, count, 1)
}

/// Each of the `readers` makes `count` reads.
pub fn random_readers(path: &Path, mib: u64, count: u64, readers: u64) -> Result<f64> {
    let read = |reader| {
        let (file, mut page) = (File::open(path)?, [0; PAGE as usize]);
        at_random_pages(mib, (count, count + reader), |offset| {
            file.read_exact_at(&mut page, offset)
        })
        .map(drop)
    };
    rate((count * readers) as f64, || in_threads(0..readers, read))
}

/// To a new file, which is then synced and deleted.
pub fn appends(path: &Path, count: u64) -> Result<f64> {
    let (mut file, page) = (
        File::options().append(true).create_new(true).open(path)?,
        noise(PAGE),
    );
    let speed = rate(count as f64, || {
        (0..count).try_for_each(|_| file.write_all(&page))?;
        Ok(file.sync_all()?)
    });
    fs::remove_file(path)?;
    speed
}

pub fn synced_writes(path: &Path, mib: u64, count: u64) -> Result<f64> {
    let (file, page) = (File::options().write(true).open(path)?, noise(PAGE));
    at_random_pages(mib, (count, count), |offset| {
        file.write_all_at(&page, offset)
            .and_then(|()| file.sync_all())
    })
}

pub const SMALL_FILES: RangeInclusive<u64> = 1024..=16 << 10;

/// An archive of files with these `sizes`, a hundred to a directory, in the order of their names.
pub fn archive(scratch: &Scratch, files: u64, sizes: RangeInclusive<u64>) -> Result<PathBuf> {
    let (dir, mut random) = (
        scratch.dir(&files.to_string()),
        fastrand::Rng::with_seed(files),
    );
    for number in 0..files {
        let parent = dir.join(format!("tree/{}", number / 100));
        fs::create_dir_all(&parent)?;
        fs::write(
            parent.join(format!("file{number}")),
            noise(random.u64(sizes.clone())),
        )?;
    }
    sh(
        r#"cd "$1"; tar cf tree.tar --sort=name tree; rm -r tree"#,
        &[&dir],
    )
    .ok();
    Ok(dir.join("tree.tar"))
}

/// Until the files are durable.
pub fn untar(system: &(impl System + ?Sized), archive: &Path, files: u64) -> Result<f64> {
    // Only the writing is to be measured.
    fs::read(archive)?;
    rate(files as f64, || {
        sh(r#"tar xf "$1" -C "$2""#, &[archive, system.root()]).ok();
        system.flush()
    })
}

pub fn tar(system: &(impl System + ?Sized), files: u64) -> Result<f64> {
    // Through a pipe, because tar does not read files for /dev/null.
    rate(files as f64, || {
        let bytes: u64 = sh(
            r#"tar cf - --sort=name -C "$1" tree | wc -c"#,
            &[system.root()],
        )
        .ok()
        .trim()
        .parse()?;
        ensure!(bytes > files * 1024, "the archive is too short");
        Ok(())
    })
}

/// Until that is durable.
pub fn remove_tree(system: &(impl System + ?Sized), files: u64) -> Result<f64> {
    rate(files as f64, || {
        sh(r#"rm -r "$1"/tree"#, &[system.root()]).ok();
        system.flush()
    })
}
