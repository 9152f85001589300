//! Episodes in which programs use the pool.

use rustix::fs::{FallocateFlags, fallocate};

use super::checks;
use super::life::Life;
use super::model::SECTOR;
use super::writer::{Way, Writer};
use crate::support::{KIB, MIB, eventually};

pub const IMAGE_LEN: usize = 8 * MIB;
const SMALL_FILES: usize = 5000;

/// A file that has all its bytes, as a preallocated disk image does.
pub fn new_image(life: &mut Life) -> u64 {
    let id = life.copy_in(IMAGE_LEN).expect("there is room for an image");
    life.pool.sync();
    id
}

/// Writes `bytes` of a file in random pieces, and syncs it.
fn scatter(life: &mut Life, id: u64, way: Way, piece_len: usize, bytes: usize) {
    let written = Writer::open(life.model.file(id), way).and_then(|mut writer| {
        writer.scatter(&mut life.rng, piece_len, bytes / piece_len)?;
        writer.sync()
    });
    written.unwrap_or_else(|error| panic!("{way:?} writes of {piece_len} bytes failed: {error}"));
}

/// Overwrites `bytes` of an image, an equal share in each way.
pub fn churn(life: &mut Life, image: u64, bytes: usize) {
    let mut ways = Way::ALL;
    life.rng.shuffle(&mut ways);
    for way in ways {
        let piece_len = [4 * KIB, 16 * KIB, 64 * KIB][life.rng.usize(..3)];
        scatter(life, image, way, piece_len, bytes / ways.len());
        // This also fills the page cache, which the next way must keep right.
        checks::bytes(life.model.file(image));
    }
}

/// A virtual machine runs on a pool with room to spare.
pub fn images(life: &mut Life) {
    life.make_room();
    let image = new_image(life);
    checks::write_traffic(life, 2 * IMAGE_LEN, |life| {
        churn(life, image, 2 * IMAGE_LEN);
    });
    checks::cold_read(life, image);
}

/// A file that has its size and no bytes yet.
fn placeholder(life: &mut Life, len: usize) -> u64 {
    let (id, file) = life.model.create().unwrap();
    if life.rng.bool() {
        fallocate(&file, FallocateFlags::empty(), 0, len as u64).unwrap();
    } else {
        file.set_len(len as u64).unwrap();
    }
    life.model.file(id).sized(len);
    id
}

/// Downloads two files at once, in `pieces` random pieces each, so that they mingle in the stripes.
fn download(life: &mut Life, pieces: usize, piece_lens: [usize; 2]) -> [u64; 2] {
    life.thin_out_to(life.room() / 8);
    let ids = piece_lens.map(|len| placeholder(life, pieces * len));
    checks::bytes(life.model.file(ids[0]));
    checks::write_traffic(life, pieces * (piece_lens[0] + piece_lens[1]), |life| {
        let mut downloads = Vec::new();
        for (id, expected) in life.model.files_mut().filter(|(id, _)| ids.contains(id)) {
            let piece_len = piece_lens[usize::from(id == ids[1])];
            let writer = Writer::open(expected, Way::Buffered).unwrap();
            downloads.push((
                writer.shuffled_offsets(&mut life.rng, piece_len),
                piece_len,
                writer,
            ));
        }
        for turn in 0..pieces {
            for (offsets, piece_len, writer) in &mut downloads {
                writer
                    .write_pieces(&offsets[turn..=turn], *piece_len)
                    .unwrap();
            }
        }
        for (_, _, writer) in &mut downloads {
            writer.sync().unwrap();
        }
    });
    ids
}

pub fn torrents(life: &mut Life) {
    let pieces = life.rng.usize(384..512) * life.scale;
    let [smaller, _] = download(life, pieces, [16 * KIB, 48 * KIB]);
    checks::cold_read(life, smaller);
}

/// A file of one-sector extents, strewn over a third of the pool. Devices are read by the page, so
/// its cold read is bounded only in memory.
pub fn shreds(life: &mut Life) {
    let [shredded, _] = download(life, 4096, [SECTOR, 8 * KIB * life.scale]);
    life.unmount();
    life.pool.mount();
    checks::bytes(life.model.file(shredded));
}

/// A source tree is unpacked, in place of most of the last one.
pub fn small_files(life: &mut Life) {
    life.make_room();
    let count = SMALL_FILES * life.scale;
    for id in life.shuffled_ids().into_iter().skip(count / 8) {
        life.delete(id);
    }
    for _ in 0..count {
        let len = life.rng.usize(..3 * KIB);
        life.copy_in(len).expect("there is room for a small file");
    }
}

/// Scattered deletions on a full pool empty few stripes, and touch most of the metadata.
pub fn full_delete(life: &mut Life) {
    life.fill_up();
    let full = life.model.bytes();
    life.thin_out_to(full / 3 * 2);
    let freed = full - life.model.bytes();
    for _ in 0..freed / 2 / MIB {
        let copied = life.copy_in(MIB);
        copied.unwrap_or_else(|error| panic!("half of {freed} deleted bytes do not fit: {error}"));
    }
}

/// A download fills the pool under a virtual machine, which adds no live bytes and so goes on.
pub fn full_overwrite(life: &mut Life) {
    let image = image_on_a_full_pool(life);
    churn(life, image, IMAGE_LEN);
}

pub fn image_on_a_full_pool(life: &mut Life) -> u64 {
    life.thin_out_to(life.room() / 2);
    let image = new_image(life);
    life.fill_up();
    image
}

/// Everything is deleted, and the room comes back.
pub fn empty(life: &mut Life) {
    checks::all_bytes(life);
    for id in life.shuffled_ids() {
        life.delete(id);
    }
    eventually("every block file has gone", || {
        life.pool.sync();
        (0..life.pool.disks.len()).all(|disk| life.pool.block_files(disk).is_empty())
    });
    assert_eq!(life.pool.status()["used_bytes"], 0);
    eventually("the room is back", || {
        life.available() + life.capacity / 20 >= life.capacity
    });
}
