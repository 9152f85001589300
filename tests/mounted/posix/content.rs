//! The ways to read and write a file.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use memmap2::MmapMut;
use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use super::system::{create, data_ranges, fails, map, open, read_at};
use crate::support::{KIB, MIB, noise, run};

like_ext4! {
    appends_never_overlap,
    direct_and_cached_access_agree,
    small_direct_reads_see_each_change,
    a_mapping_is_the_file,
    a_copy_has_what_was_written_to_a_mapped_hole,
    holes_are_found_and_made,
    a_shortened_file_grows_back_as_zeros,
    ranges_are_copied,
    a_program_runs,
}

/// Holes of this size are the same for any size of page or block.
const UNIT: u64 = 64 << 10;

fn appends_never_overlap(dir: &Path) {
    let path = dir.join("log");
    let file = create(&path);
    std::thread::scope(|scope| {
        for writer in 0..4 {
            let mut log = open(&path, libc::O_APPEND).unwrap();
            scope.spawn(move || (0..100).for_each(|_| log.write_all(&[writer; 5000]).unwrap()));
        }
    });
    assert_eq!(file.metadata().unwrap().len(), 400 * 5000);
    let mut records = [0; 4];
    for record in read_at(&file, 0, 400 * 5000).chunks(5000) {
        assert!(record.iter().all(|&byte| byte == record[0]));
        records[usize::from(record[0])] += 1;
    }
    assert_eq!(records, [100; 4]);
}

fn direct_and_cached_access_agree(dir: &Path) {
    let (path, mut bytes) = (dir.join("file"), noise(1, 3 * MIB));
    let (cached, direct) = (create(&path), open(&path, libc::O_DIRECT).unwrap());
    let mut aligned = MmapMut::map_anon(4 * MIB).unwrap();
    aligned[..3 * MIB].copy_from_slice(&bytes);
    direct.write_all_at(&aligned[..3 * MIB], 0).unwrap();
    assert!(fs::read(&path).unwrap() == bytes);

    direct.write_all_at(&aligned[..64 * KIB], UNIT).unwrap();
    bytes.copy_within(..64 * KIB, 64 * KIB);
    assert!(fs::read(&path).unwrap() == bytes);

    cached.write_all_at(b"tail", 3 * MIB as u64).unwrap();
    bytes.extend(b"tail");
    let mut mapped = map(&direct);
    (mapped[5], bytes[5]) = (!bytes[5], !bytes[5]);
    assert_eq!(direct.read_at(&mut aligned, 0).unwrap(), bytes.len());
    assert!(aligned[..bytes.len()] == bytes);
}

fn small_direct_reads_see_each_change(dir: &Path) {
    // Enough to fill stripes, so that the start of the file is read from the disks.
    let (path, mut bytes) = (dir.join("file"), noise(3, 32 * MIB));
    let (file, direct) = (create(&path), open(&path, libc::O_DIRECT).unwrap());
    let mut page = MmapMut::map_anon(4 * KIB).unwrap();
    let mut check = |bytes: &[u8]| {
        for at in [0, 4, 8, 12, 16].map(|kib| kib * KIB) {
            let len = direct.read_at(&mut page, at as u64).unwrap();
            let end = bytes.len().min(at + 4 * KIB);
            assert!(page[..len] == bytes[at.min(end)..end], "at {at}");
        }
    };
    file.write_all_at(&bytes, 0).unwrap();
    file.sync_all().unwrap();
    check(&bytes);

    file.write_all_at(&[7; 100], 4090).unwrap();
    bytes[4090..4190].fill(7);
    check(&bytes);
    file.sync_all().unwrap();
    check(&bytes);

    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(&file, punch, 9000, 100).unwrap();
    bytes[9000..9100].fill(0);
    check(&bytes);

    file.set_len(13000).unwrap();
    check(&bytes[..13000]);
}

fn a_mapping_is_the_file(dir: &Path) {
    let (file, mut bytes) = (create(&dir.join("file")), noise(2, MIB + 100));
    file.set_len(bytes.len() as u64).unwrap();
    let (mut first, second) = (map(&file), map(&open(&dir.join("file"), 0).unwrap()));
    first.copy_from_slice(&bytes);
    file.write_all_at(b"written", 4090).unwrap();
    bytes[4090..4097].copy_from_slice(b"written");
    assert!(second[..] == bytes);
    first.flush().unwrap();
    drop((first, second));
    assert!(read_at(&file, 0, bytes.len()) == bytes);

    let mut late = map(&file);
    drop(file);
    late[..4].copy_from_slice(b"late");
    drop(late);
    assert_eq!(
        read_at(&File::open(dir.join("file")).unwrap(), 0, 4),
        b"late"
    );
}

fn a_copy_has_what_was_written_to_a_mapped_hole(dir: &Path) {
    let (path, copy) = (dir.join("download"), dir.join("copy"));
    let file = create(&path);
    file.set_len(8 * MIB as u64).unwrap();
    let mut mapped = map(&file);
    mapped[MIB] = 1;
    assert!(seek(&file, SeekFrom::Data(0)).unwrap() <= MIB as u64);
    mapped[2 * MIB..3 * MIB].fill(2);
    assert!(seek(&file, SeekFrom::Hole(2 * MIB as u64)).unwrap() >= 3 * MIB as u64);
    mapped[7 * MIB..].fill(3);
    assert_eq!(
        seek(&file, SeekFrom::Hole(7 * MIB as u64)),
        Ok(8 * MIB as u64)
    );
    mapped[5 * MIB] = 4;
    run("cp", &[&path, &copy]).ok();
    assert!(fs::read(&copy).unwrap() == mapped[..]);
}

fn holes_are_found_and_made(dir: &Path) {
    let file = create(&dir.join("sparse"));
    let units = || -> Vec<_> {
        file.sync_all().unwrap();
        let ranges = data_ranges(&file).into_iter();
        ranges
            .map(|range| (range.start / UNIT, range.end / UNIT))
            .collect()
    };
    let size_and_use = || {
        let stat = file.metadata().unwrap();
        (stat.len() / UNIT, stat.blocks() * 512 / UNIT)
    };
    let change = |flags, start, len| fallocate(&file, flags, start, len).unwrap();
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    let mut bytes = noise(3, 4 * UNIT as usize);
    file.write_all_at(&bytes, 2 * UNIT).unwrap();
    file.write_all_at(&bytes, 10 * UNIT).unwrap();
    file.set_len(20 * UNIT).unwrap();
    assert_eq!((units(), size_and_use()), (vec![(2, 6), (10, 14)], (20, 8)));
    assert_eq!(seek(&file, SeekFrom::Hole(19 * UNIT)), Ok(19 * UNIT));
    fails(seek(&file, SeekFrom::Hole(20 * UNIT)), Errno::NXIO);
    fails(seek(&file, SeekFrom::Data(u64::MAX)), Errno::NXIO);

    change(punch, 3 * UNIT, UNIT);
    change(punch, 13 * UNIT, 100 * UNIT);
    assert_eq!(
        (units(), size_and_use()),
        (vec![(2, 3), (4, 6), (10, 13)], (20, 6))
    );

    change(punch, 2 * UNIT + 5, 10);
    change(FallocateFlags::ZERO_RANGE, 2 * UNIT + 4000, 200);
    change(FallocateFlags::empty(), 0, 21 * UNIT);
    change(FallocateFlags::KEEP_SIZE, 0, 30 * UNIT);
    assert_eq!(size_and_use().0, 21);
    change(FallocateFlags::ZERO_RANGE, 21 * UNIT, UNIT);
    assert_eq!(size_and_use().0, 22);
    for hole in [5..15, 4000..4200, UNIT as usize..2 * UNIT as usize] {
        bytes[hole].fill(0);
    }
    assert!(read_at(&file, 2 * UNIT, bytes.len()) == bytes);
}

fn a_shortened_file_grows_back_as_zeros(dir: &Path) {
    let file = create(&dir.join("file"));
    // More extents than one step of a truncation removes.
    for piece in (0..1500).rev() {
        file.write_all_at(b"xx", piece * 3).unwrap();
    }
    file.set_len(1).unwrap();
    file.write_all_at(b"y", 5000).unwrap();
    assert_eq!(
        read_at(&file, 0, 5001),
        [&b"x"[..], &[0; 4999], b"y"].concat()
    );
}

fn ranges_are_copied(dir: &Path) {
    let copy = |from: &File, mut start: u64, to: &File, mut place: u64, len: usize| {
        rustix::fs::copy_file_range(from, Some(&mut start), to, Some(&mut place), len)
    };
    let (from, to, bytes) = (
        create(&dir.join("from")),
        create(&dir.join("to")),
        noise(4, 2 * MIB),
    );
    from.write_all_at(&bytes, 0).unwrap();
    assert_eq!(copy(&from, 7, &to, 1001, 4 * MIB), Ok(2 * MIB - 7));
    assert_eq!(copy(&from, 2 * MIB as u64, &to, 0, 10), Ok(0));
    fails(copy(&from, 0, &from, 5, 10), Errno::INVAL);
    from.write_all_at(b"the copy is its own", 100).unwrap();
    assert!(read_at(&to, 0, 2 * MIB + 994) == [&[0; 1001], &bytes[7..]].concat());
}

fn a_program_runs(dir: &Path) {
    // Copied by another process, so that no child of ours inherits it open for writing.
    let program = dir.join("echo");
    run("cp", &[&"/bin/echo", &program]).ok();
    assert_eq!(run(program.to_str().unwrap(), &[&"hello"]).ok(), "hello\n");
}
