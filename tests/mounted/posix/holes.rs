//! What programs can learn about holes is as coarse and as cautious as on ext4.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use rustix::fs::{FallocateFlags, SeekFrom, fallocate, seek};
use rustix::io::Errno;

use super::system::{create, data_ranges, fails, map, stat};
use crate::support::{MIB, Pool, noise, run};

like_ext4! {
    a_block_with_any_data_is_data,
    a_file_with_only_small_holes_does_not_look_sparse,
    an_archive_has_what_was_written_to_a_mapped_empty_file,
}

fn a_block_with_any_data_is_data(dir: &Path) {
    let file = create(&dir.join("file"));
    for offset in [0, 5000, 20477] {
        file.write_all_at(b"abc", offset).unwrap();
    }
    assert_eq!(data_ranges(&file), [0..8192, 16384..20480]);
    assert_eq!(file.metadata().unwrap().blocks(), 3 * 8);
    for (from, found) in [
        (SeekFrom::Data(6000), 6000),
        (SeekFrom::Hole(6000), 8192),
        (SeekFrom::Hole(9000), 9000),
        (SeekFrom::Data(9000), 16384),
        (SeekFrom::Hole(16385), 20480),
    ] {
        assert_eq!(seek(&file, from), Ok(found), "{from:?}");
    }
    file.set_len(20490).unwrap();
    assert_eq!(file.metadata().unwrap().blocks(), 3 * 8);
    fails(seek(&file, SeekFrom::Data(20480)), Errno::NXIO);
}

fn a_file_with_only_small_holes_does_not_look_sparse(dir: &Path) {
    let file = create(&dir.join("file"));
    (0..600).for_each(|piece| file.write_all_at(&[1; 100], piece * 2048).unwrap());
    let found = file.metadata().unwrap();
    assert!(found.blocks() * 512 >= found.len());
    assert_eq!(seek(&file, SeekFrom::Hole(0)), Ok(found.len()));
}

/// `tar` stores nothing of a file that has no blocks.
fn an_archive_has_what_was_written_to_a_mapped_empty_file(dir: &Path) {
    let (path, archive) = (dir.join("download"), dir.join("archive"));
    let file = create(&path);
    file.set_len(MIB as u64).unwrap();
    assert_eq!(stat(&path).blocks(), 0);
    let mut mapped = map(&file);
    mapped[9000..9004].copy_from_slice(b"kept");
    assert!(stat(&path).blocks() > 0);
    // It may warn that the file's time moved.
    run("tar", &[&"-cSf", &archive, &"-C", &dir, &"download"]);
    let archive = fs::read(archive).unwrap();
    assert!(archive.windows(4).any(|bytes| bytes == b"kept"));
}

#[test]
#[ignore = "needs root"]
fn fallocate_needs_room_for_the_holes_in_its_range() {
    const HELD: u64 = 48 << 20;
    let pool = Pool::on_loop_disks(&[96; 3], "--parity 1 --block-size 256K");
    let file = create(&pool.path("file"));
    file.write_all_at(&noise(1, HELD as usize), 0).unwrap();
    pool.sync();
    let available = pool.status()["available_bytes"].as_u64().unwrap();
    let allocate = |start, len| fallocate(&file, FallocateFlags::KEEP_SIZE, start, len);
    fails(allocate(HELD, available + HELD / 2), Errno::NOSPC);
    fails(allocate(HELD - 1, available + HELD / 2), Errno::NOSPC);
    allocate(0, HELD + available / 2).unwrap();
}
