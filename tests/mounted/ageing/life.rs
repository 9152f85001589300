//! The pool that ages, and the steps that episodes are made of.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use fastrand::Rng;

use super::checks::{self, Worst};
use super::model::{Expected, Model};
use crate::support::{KIB, LoopDevice, MIB, Pool, eventually};

pub struct Layout {
    pub name: &'static str,
    pub disks_mib: &'static [u64],
    pub data: usize,
    pub parity: usize,
    /// The data blocks of the shape that a reshape visits.
    pub other_data: usize,
    /// It is encrypted, and compressed between the episodes too.
    pub is_encrypted: bool,
}

pub struct Life {
    pub layout: Layout,
    /// How many times larger the disks and their blocks are than in a short life.
    pub scale: usize,
    pub pool: Pool,
    pub model: Model,
    pub rng: Rng,
    pub worst: Worst,
    /// What `df` showed as available when the pool was new.
    pub capacity: usize,
    /// Disks that are unmounted, and will return.
    pub away: Vec<PathBuf>,
    disks_bought: usize,
}

impl Life {
    pub fn begin(layout: Layout, scale: usize) -> Life {
        let (data, parity, block_kib) = (layout.data, layout.parity, 512 * scale);
        let encrypt = if layout.is_encrypted { "--encrypt" } else { "" };
        let options =
            format!("--data {data} --parity {parity} --block-size {block_kib}K {encrypt}");
        let sizes: Vec<_> = layout
            .disks_mib
            .iter()
            .map(|mib| mib * scale as u64)
            .collect();
        let pool = Pool::on_loop_disks(&sizes, &options);
        let mut life = Life {
            model: Model::new(&pool.mountpoint),
            layout,
            scale,
            pool,
            rng: Rng::with_seed(0),
            worst: Worst::default(),
            capacity: 0,
            away: Vec::new(),
            disks_bought: 0,
        };
        life.set_usual_compression();
        life.capacity = life.available();
        life
    }

    pub fn set_usual_compression(&self) {
        let method = if self.layout.is_encrypted {
            "zstd"
        } else {
            "off"
        };
        self.pool
            .run("set", &[&format!("compression={method}")])
            .ok();
    }

    pub fn available(&self) -> usize {
        self.pool.status()["available_bytes"].as_u64().unwrap() as usize
    }

    /// What the pool holds at least, beside the metadata that it has now. The disk where that is
    /// most can hold back all others.
    pub fn room(&self) -> usize {
        let disks = self.pool.disks.iter().enumerate();
        let present = disks.filter(|(_, disk)| !self.away.contains(disk));
        let pages = present.map(|(index, _)| self.pool.root_of(index).join("pages"));
        let most = pages.map(|pages| pages.metadata().unwrap().len()).max();
        let kept = most.unwrap() as usize * self.layout.disks_mib.len();
        let (data, parity) = (self.layout.data, self.layout.parity);
        self.capacity - kept * data / (data + parity)
    }

    /// Those of the disks that are present.
    pub fn devices(&self) -> Vec<LoopDevice> {
        let disks = self.pool.disks.iter();
        let present = disks.filter(|disk| !self.away.contains(disk));
        present.map(|disk| LoopDevice::under(disk)).collect()
    }

    pub fn unmount(&mut self) {
        checks::memory(self);
        self.pool.unmount();
    }

    pub fn wait_for_jobs(&self) {
        eventually("the pool is healthy and has no jobs", || {
            let status = self.pool.status();
            // Arranging waits for files to be left alone, and for room.
            let mut jobs = status["jobs"].as_array().unwrap().iter();
            status["state"] == "healthy" && jobs.all(|it| it["kind"] == "arrange")
        });
    }

    pub fn some_disk(&mut self) -> PathBuf {
        self.rng.choice(&self.pool.disks).unwrap().clone()
    }

    /// An empty disk as large as `other`.
    pub fn buy_disk_like(&mut self, other: &Path) -> PathBuf {
        self.disks_bought += 1;
        let mib = LoopDevice::under(other).size_bytes() / MIB as u64;
        let name = format!("new{}", self.disks_bought);
        self.pool.scratch.loop_disk(&name, mib)
    }

    /// Writes a new file as `cp` does. What the pool accepted before an error stays in the model.
    pub fn copy_in(&mut self, len: usize) -> io::Result<u64> {
        let (id, mut file) = self.model.create()?;
        let expected = self.model.file(id);
        let bytes = expected.stream(len);
        let mut accepted = 0;
        while accepted < len {
            accepted += file.write(&bytes[accepted..len.min(accepted + 128 * KIB)])?;
            expected.streamed(accepted);
        }
        Ok(id)
    }

    /// Copies files in until the pool refuses even a small one.
    pub fn fill_up(&mut self) {
        // Neither the pool's directory nor a disk's may be the host's.
        let device = |dir: &Path| dir.metadata().unwrap().dev();
        assert_ne!(
            device(&self.pool.mountpoint),
            device(self.pool.scratch.path())
        );
        let raw: u64 = self.devices().iter().map(LoopDevice::size_bytes).sum();
        for lengths in [64 * KIB..3 * MIB, 4 * KIB..64 * KIB] {
            let error = self.copy_in_until_refused(lengths, raw as usize);
            assert_eq!(error.kind(), ErrorKind::StorageFull, "{error}");
            self.pool.sync();
        }
        let (held, room) = (self.model.bytes(), self.room());
        assert!(held >= room / 2, "full with {held} bytes of {room}");
    }

    fn copy_in_until_refused(&mut self, lengths: Range<usize>, raw_bytes: usize) -> io::Error {
        loop {
            assert!(self.model.bytes() < raw_bytes, "more than the disks hold");
            let len = self.rng.usize(lengths.clone());
            if let Err(error) = self.copy_in(len) {
                return error;
            }
        }
    }

    /// Deletes files in random order, until at most `bytes` are left.
    pub fn thin_out_to(&mut self, bytes: usize) {
        let mut held = self.model.bytes();
        for (deleted, id) in self.shuffled_ids().into_iter().enumerate() {
            if held <= bytes {
                break;
            }
            // This stands for the commits that time brings in a slower life.
            if deleted % 100 == 99 {
                let synced = File::open(&self.pool.mountpoint).unwrap().sync_all();
                synced.expect("deletions are saved");
            }
            held -= self.delete(id).len();
        }
        self.pool.sync();
    }

    /// Leaves a third of the pool filled at most, which is room for any workload or job.
    pub fn make_room(&mut self) {
        self.thin_out_to(self.room() / 3);
    }

    pub fn shuffled_ids(&mut self) -> Vec<u64> {
        let mut ids = self.model.ids();
        self.rng.shuffle(&mut ids);
        ids
    }

    pub fn delete(&mut self, id: u64) -> Expected {
        let gone = self.model.forget(id);
        fs::remove_file(&gone.path)
            .unwrap_or_else(|error| panic!("cannot delete {:?}: {error}", gone.path));
        gone
    }
}
