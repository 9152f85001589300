//! Loop devices, caches, throttles and other programs.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

/// Runs a shell script with `args` as `$1` and on. Returns what it prints.
pub fn sh(script: &str, args: &[&Path]) -> Result<String> {
    let output = Command::new("sh")
        .args(["-ec", script, "sh"])
        .args(args)
        .stdin(Stdio::null())
        .output()?;
    ensure!(
        output.status.success(),
        "`{script}` failed: {}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

pub fn drop_caches() -> Result<()> {
    rustix::fs::sync();
    Ok(fs::write("/proc/sys/vm/drop_caches", "3")?)
}

pub fn scratch_dir() -> Result<PathBuf> {
    Ok(tempfile::tempdir()?.keep())
}

/// A loop device that reads and writes its image directly, so that nothing is cached twice.
/// The image has no name, and the device goes when its last user does.
pub struct Device {
    pub path: PathBuf,
    held: File,
    /// Where its ext4 is mounted, if it has one.
    pub dir: PathBuf,
}

impl Device {
    pub fn raw(mib: u64) -> Result<Device> {
        let image = tempfile::NamedTempFile::new()?;
        rustix::fs::fallocate(
            image.as_file(),
            rustix::fs::FallocateFlags::empty(),
            0,
            mib << 20,
        )
        .context("no room for a disk image; set TMPDIR")?;
        let path = PathBuf::from(sh(
            r#"losetup --find --show --direct-io=on "$1""#,
            &[image.path()],
        )?);
        let held = File::open(&path)?;
        sh(r#"losetup --detach "$1""#, &[&path])?;
        Ok(Device {
            path,
            held,
            dir: scratch_dir()?,
        })
    }

    pub fn ext4(mib: u64) -> Result<Device> {
        let device = Device::raw(mib)?;
        sh(
            r#"mkfs.ext4 -q -m0 -b4096 -Enodiscard,lazy_itable_init=0,lazy_journal_init=0 "$1"; mount -o noatime "$1" "$2""#,
            &[&device.path, &device.dir],
        )?;
        Ok(device)
    }

    pub fn several(count: usize, mib: u64) -> Result<Vec<Device>> {
        (0..count).map(|_| Device::ext4(mib)).collect()
    }

    fn number(&self) -> Result<String> {
        let device = self.held.metadata()?.rdev();
        Ok(format!(
            "{}:{}",
            rustix::fs::major(device),
            rustix::fs::minor(device)
        ))
    }

    /// By the kernel's own counter.
    pub fn bytes_read(&self) -> Result<u64> {
        let counters = fs::read_to_string(format!("/sys/dev/block/{}/stat", self.number()?))?;
        Ok(counters
            .split_whitespace()
            .nth(2)
            .context("no sector count")?
            .parse::<u64>()?
            * 512)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(&self.dir, rustix::mount::UnmountFlags::DETACH);
    }
}

/// A control group in which each of some devices gives only so many bytes per second.
pub struct Throttle {
    group: PathBuf,
    members: Vec<u32>,
}

impl Throttle {
    pub fn new(devices: &[Device], bytes_per_second: u64) -> Result<Throttle> {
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
        for device in devices {
            fs::write(
                throttle.group.join(file),
                format!("{} {key}{bytes_per_second}", device.number()?),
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
