//! A temporary directory that cleans up what is mounted in it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::{Ran, RawDevice, run};

/// Nothing is left for ext4 to write in the background.
const EXT4: [&str; 4] = [
    "-q",
    "-m0",
    "-b4096",
    "-Enodiscard,lazy_itable_init=0,lazy_journal_init=0",
];

pub struct Scratch {
    dir: tempfile::TempDir,
}

impl Scratch {
    pub fn new() -> Scratch {
        let base = std::env::temp_dir().canonicalize().unwrap();
        Scratch {
            dir: tempfile::Builder::new()
                .prefix("regenfs-test-")
                .tempdir_in(base)
                .unwrap(),
        }
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// A new, empty directory.
    pub fn dir(&self, name: &str) -> PathBuf {
        let dir = self.path().join(name);
        fs::create_dir(&dir).unwrap();
        dir
    }

    /// A new directory with an ext4 filesystem of its own, on a loop device.
    pub fn loop_disk(&self, name: &str, mib: u64) -> PathBuf {
        self.formatted(name, mib, "mkfs.ext4", &EXT4)
    }

    /// A [`loop_disk`](Self::loop_disk) for benchmarks, on a [`direct_device`](Self::direct_device).
    pub fn direct_disk(&self, name: &str, mib: u64) -> PathBuf {
        self.ext4_on(name, &self.direct_device(name, mib), &[])
    }

    /// A new directory with a new filesystem on `device`. `options` are for `mkfs.ext4`.
    pub fn ext4_on(&self, name: &str, device: &RawDevice, options: &[&str]) -> PathBuf {
        let (mut mkfs, dir) = (Command::new("mkfs.ext4"), self.dir(name));
        Ran::of(mkfs.args(EXT4).args(options).arg(&device.path)).ok();
        run("mount", &[&"-onoatime", &device.path, &dir]).ok();
        dir
    }

    /// Its image has all its blocks, and is not cached.
    pub fn direct_device(&self, name: &str, mib: u64) -> RawDevice {
        let image = self.image(name, mib);
        run("fallocate", &[&format!("-l{mib}M"), &image]).ok();
        RawDevice::attach(&image, "--direct-io=on")
    }

    /// One that can have partitions.
    pub fn drive(&self, name: &str, mib: u64) -> RawDevice {
        RawDevice::attach(&self.image(name, mib), "--partscan")
    }

    fn image(&self, name: &str, mib: u64) -> PathBuf {
        let image = self.path().join(name).with_extension("img");
        fs::File::create(&image)
            .unwrap()
            .set_len(mib << 20)
            .unwrap();
        image
    }

    /// A [`loop_disk`](Self::loop_disk) whose image stays sparse.
    pub fn large_disk(&self, name: &str, mib: u64) -> PathBuf {
        self.formatted(
            name,
            mib,
            "mkfs.ext4",
            &["-q", "-m0", "-Elazy_journal_init=1"],
        )
    }

    /// A [`loop_disk`](Self::loop_disk) with the smallest XFS there is. Its image is sparse.
    pub fn xfs_disk(&self, name: &str) -> PathBuf {
        self.formatted(name, 300, "mkfs.xfs", &["-q"])
    }

    /// A [`loop_disk`](Self::loop_disk) with btrfs. Its image is sparse.
    pub fn btrfs_disk(&self, name: &str) -> PathBuf {
        self.formatted(name, 320, "mkfs.btrfs", &["-q"])
    }

    fn formatted(&self, name: &str, mib: u64, mkfs: &str, options: &[&str]) -> PathBuf {
        let (dir, image) = (self.dir(name), self.image(name, mib));
        Ran::of(Command::new(mkfs).args(options).arg(&image)).ok();
        Scratch::mount_image(&dir);
        dir
    }

    /// Mounts a [`loop_disk`](Self::loop_disk) again.
    pub fn mount_image(dir: &Path) {
        run("mount", &[&"-oloop", &dir.with_extension("img"), &dir]).ok();
    }

    /// What is mounted inside, latest first.
    pub fn mounts(&self) -> Vec<PathBuf> {
        let table =
            String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap()).into_owned();
        let paths = table
            .lines()
            .rev()
            .filter_map(|line| line.split(' ').nth(4))
            .map(|path| PathBuf::from(path.replace("\\040", " ")));
        paths.filter(|path| path.starts_with(self.path())).collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for mount in self.mounts() {
            if super::regenfs(&[&"unmount", &mount]).code != Some(0)
                && run("umount", &[&"-l", &mount]).code != Some(0)
            {
                run("fusermount3", &[&"-uz", &mount]);
            }
        }
    }
}
