//! The device under a [`Scratch::loop_disk`](super::Scratch::loop_disk).
//!
//! The directory of a disk that is not mounted belongs to the host's filesystem, which no test may
//! fill or stop. A `LoopDevice` is proof that a directory is not such a one.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};

use super::{eventually, run};

/// A loop device with no filesystem. It is detached once this and all its mounts are gone,
/// however the process ends.
pub struct RawDevice {
    pub path: PathBuf,
    _held: fs::File,
}

impl RawDevice {
    pub fn attach(image: &Path, option: &str) -> RawDevice {
        let path = PathBuf::from(
            run("losetup", &[&"--find", &"--show", &option, &image])
                .ok()
                .trim(),
        );
        let _held = fs::File::open(&path).unwrap();
        run("losetup", &[&"--detach", &path]).ok();
        RawDevice { path, _held }
    }
}

pub struct LoopDevice {
    dir: PathBuf,
    sysfs: PathBuf,
}

impl LoopDevice {
    /// Fails unless `dir` is the mount point of the loop device of its own image.
    #[track_caller]
    pub fn under(dir: &Path) -> LoopDevice {
        let number = dir.symlink_metadata().unwrap().dev();
        let device = LoopDevice {
            dir: dir.to_owned(),
            sysfs: format!("/sys/dev/block/{}:{}", major(number), minor(number)).into(),
        };
        let above = dir.parent().unwrap().metadata().unwrap().dev();
        assert!(
            number != above && device.holds_the_image(),
            "{dir:?} is not the mount point of its own image"
        );
        device
    }

    fn image(&self) -> PathBuf {
        self.dir.with_extension("img")
    }

    fn holds_the_image(&self) -> bool {
        fs::read_to_string(self.sysfs.join("loop/backing_file"))
            .is_ok_and(|backing| Path::new(backing.trim_end_matches('\n')) == self.image())
    }

    /// As `major:minor`.
    pub fn number(&self) -> String {
        self.sysfs.file_name().unwrap().display().to_string()
    }

    pub fn size_bytes(&self) -> u64 {
        self.image().metadata().unwrap().len()
    }

    /// Only differences mean anything: the counters outlast the device's earlier users.
    pub fn read_bytes(&self) -> u64 {
        self.sectors(2) * 512
    }

    pub fn written_bytes(&self) -> u64 {
        self.sectors(6) * 512
    }

    fn sectors(&self, column: usize) -> u64 {
        let counters = fs::read_to_string(self.sysfs.join("stat")).unwrap();
        let counter = counters.split_whitespace().nth(column).unwrap();
        counter.parse().unwrap()
    }

    /// Stops the filesystem without flushing its log, so that it loses what a power cut would.
    pub fn cut_power(&self) {
        // The command stops whichever filesystem holds the path at this moment.
        assert_eq!(LoopDevice::under(&self.dir).sysfs, self.sysfs);
        run("xfs_io", &[&"-x", &"-c", &"shutdown", &self.dir]).ok();
        let refused = fs::create_dir(self.dir.join("after-the-cut")).is_err();
        assert!(refused, "{:?} still takes changes", self.dir);
    }

    /// Returns once the kernel has let go of the image, so that the next mount starts from it.
    pub fn unmount(self) {
        eventually("the disk is not busy", || {
            run("umount", &[&self.dir]).code == Some(0)
        });
        eventually("the loop device is free", || !self.holds_the_image());
    }
}
