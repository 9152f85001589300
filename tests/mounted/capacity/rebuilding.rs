//! What a rebuild reads in a pool with more disks than a stripe is wide.

use std::fs;
use std::path::Path;

use super::files::Files;
use super::{mib, scaled};
use crate::support::{LoopDevice, MIB, Pool};

fn device_reads(dir: &Path) -> u64 {
    LoopDevice::under(dir).read_bytes()
}

/// A block's length, and its index in its stripe, from its trailer.
fn identify(file: &Path) -> (usize, usize) {
    let bytes = fs::read(file).unwrap();
    let len = 4096
        * bytes
            .chunks(4096)
            .rposition(|page| page.starts_with(b"RGNFSBLK"))
            .unwrap();
    (len, bytes[len + 32].into())
}

#[test]
#[ignore = "needs root"]
fn a_rebuild_in_a_wide_pool_reads_what_its_code_promises() {
    // Blocks read for each block of a stripe. PM-RBT saves only on data blocks.
    let (clay, pm_rbt) = (
        [2.5; 6],
        [5.0, 5.0, 5.0, 9.0, 9.0, 9.0].map(|thirds| thirds / 3.0),
    );
    for (code, bounds, slot, command) in [
        ("--code clay --data 4 --parity 2", clay, 4, "replace"),
        ("--code pm-rbt --data 3 --parity 3", pm_rbt, 0, "replace"),
        ("--code pm-rbt --data 3 --parity 3", pm_rbt, 3, "remove"),
    ] {
        let (size, block) = scaled((48, "1M"), (512, "8M"));
        let mut pool = Pool::on_loop_disks(&[size; 8], &format!("{code} --block-size {block}"));
        let mut files = Files::new(&pool, MIB);
        files.write(size * MIB as u64);
        pool.unmount();
        let blocks: Vec<_> = pool
            .block_files(slot)
            .iter()
            .map(|file| identify(file))
            .collect();
        let lost: f64 = blocks.iter().map(|&(len, _)| len as f64).sum();
        let bound: f64 = blocks
            .iter()
            .map(|&(len, index)| len as f64 * bounds[index])
            .sum();
        LoopDevice::under(&pool.disks.remove(slot)).unmount();
        pool.mount();

        let helpers = pool.disks.clone();
        let reads = || helpers.iter().map(|disk| device_reads(disk)).sum::<u64>();
        let (before, slot) = (reads(), slot.to_string());
        if command == "replace" {
            pool.disks.push(pool.scratch.loop_disk("new", size));
            pool.run(command, &[&slot, &pool.disks[7]]).ok();
        } else {
            pool.run(command, &[&slot]).ok();
        }
        let read = (reads() - before) as f64;
        println!(
            "{code}, {command} {slot}: {:.0} MiB lost, {:.3} read per byte, bound {:.3}",
            mib(lost as u64),
            read / lost,
            bound / lost
        );
        assert!((0.9..1.1).contains(&(read / bound)));
        assert_eq!(pool.status()["state"], "healthy");
        files.check();
    }
}
