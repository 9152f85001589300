//! Caches, throttles and scripts.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::support::{LoopDevice, Ran};

/// Runs a shell script with `args` as `$1` and on.
pub fn sh(script: &str, args: &[&Path]) -> Ran {
    Ran::of(Command::new("sh").args(["-ec", script, "sh"]).args(args))
}

pub fn drop_caches() -> Result<()> {
    rustix::fs::sync();
    Ok(fs::write("/proc/sys/vm/drop_caches", "3")?)
}

/// A control group in which each of some disks gives only so many bytes per second.
pub struct Throttle {
    group: PathBuf,
    members: Vec<u32>,
}

impl Throttle {
    pub fn new(disks: &[PathBuf], bytes_per_second: u64) -> Result<Throttle> {
        let version_1 = Path::new("/sys/fs/cgroup/blkio");
        let (root, file, key) = match version_1.exists() {
            true => (version_1, "blkio.throttle.read_bps_device", ""),
            false => (Path::new("/sys/fs/cgroup"), "io.max", "rbps="),
        };
        let group = tempfile::Builder::new()
            .prefix("regenfs-bench-")
            .tempdir_in(root)?
            .keep();
        let throttle = Throttle {
            group,
            members: Vec::new(),
        };
        for disk in disks {
            fs::write(
                throttle.group.join(file),
                format!(
                    "{} {key}{bytes_per_second}",
                    LoopDevice::under(disk).number()
                ),
            )
            .context("cannot throttle a device")?;
        }
        Ok(throttle)
    }

    pub fn apply_to(&mut self, pid: u32) -> Result<()> {
        self.members.push(pid);
        Ok(fs::write(self.group.join("cgroup.procs"), pid.to_string())?)
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        for pid in &self.members {
            let _ = fs::write(self.group.with_file_name("cgroup.procs"), pid.to_string());
        }
        let _ = fs::remove_dir(&self.group);
    }
}
