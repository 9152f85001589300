//! A writer that outruns the disks. `benches/million.sh` has the walks over many files.

use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::system::{create, read_at};
use crate::support::{MIB, Pool, noise, run};

const TOTAL_MIB: usize = 128;

/// Thaws the disks even if the test fails.
struct Frozen<'a>(&'a Pool);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        for disk in &self.0.disks {
            run("fsfreeze", &[&"--unfreeze", disk]);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_writer_waits_for_disks_that_take_nothing() {
    let pool = Pool::on_loop_disks(&[256; 3], "--block-size 1M");
    let (mut file, chunk) = (create(&pool.path("file")), noise(1, MIB));
    let written_mib = AtomicUsize::new(0);
    pool.sync();
    std::thread::scope(|scope| {
        let frozen = Frozen(&pool);
        for disk in &frozen.0.disks {
            run("fsfreeze", &[&"--freeze", disk]).ok();
        }
        scope.spawn(|| {
            while written_mib.load(SeqCst) < TOTAL_MIB {
                file.write_all(&chunk).unwrap();
                written_mib.fetch_add(1, SeqCst);
            }
        });
        // A slow machine can only make this stop early, and pass.
        let mut accepted = usize::MAX;
        while std::mem::replace(&mut accepted, written_mib.load(SeqCst)) != accepted {
            std::thread::sleep(std::time::Duration::from_secs(1));
        }
        assert!(
            accepted < TOTAL_MIB / 4,
            "{accepted} MiB are held in memory"
        );
    });
    file.sync_all().unwrap();
    assert_eq!(pool.status()["state"], "healthy");
    assert_eq!(
        fs::metadata(pool.path("file")).unwrap().len(),
        (TOTAL_MIB * MIB) as u64
    );
    assert!(
        read_at(&file, 0, TOTAL_MIB * MIB)
            .chunks(MIB)
            .all(|read| read == chunk)
    );
}
