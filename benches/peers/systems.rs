//! The filesystems that are compared, each on loop devices of its own.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::machine::{Device, drop_caches, scratch_dir, sh};

const PROGRAM: &str = env!("CARGO_BIN_EXE_regenfs");
const MERGERFS_OPTIONS: &str = "cache.files=auto-full,cache.writeback=true,cache.attr=60,cache.entry=60,cache.negative_entry=60,security_capability=false";

pub trait System {
    fn root(&self) -> &Path;

    /// Makes all that was written durable.
    fn flush(&self) -> Result<()> {
        rustix::fs::sync();
        Ok(())
    }

    /// Empties its caches.
    fn chill(&mut self) -> Result<()> {
        drop_caches()
    }
}

pub struct Regenfs {
    pub dirs: Vec<PathBuf>,
    root: PathBuf,
    daemon: Option<Child>,
}

impl Regenfs {
    pub fn on(devices: &[Device], options: &str) -> Result<Regenfs> {
        Regenfs::in_dirs(
            devices.iter().map(|device| device.dir.clone()).collect(),
            options,
        )
    }

    pub fn in_dirs(dirs: Vec<PathBuf>, options: &str) -> Result<Regenfs> {
        let args: Vec<&Path> = [Path::new(PROGRAM)]
            .into_iter()
            .chain(dirs.iter().map(PathBuf::as_path))
            .collect();
        sh(
            &format!(r#"program=$1; shift; "$program" create --block-size 8M {options} "$@""#),
            &args,
        )?;
        let mut pool = Regenfs {
            dirs,
            root: scratch_dir()?,
            daemon: None,
        };
        pool.mount()?;
        Ok(pool)
    }

    pub fn command(&self, command: &str, args: &[&Path]) -> Result<String> {
        sh(
            r#""$@""#,
            &[&[Path::new(PROGRAM), Path::new(command), &self.root], args].concat(),
        )
    }

    pub fn mount(&mut self) -> Result<()> {
        let mut command = Command::new(PROGRAM);
        let daemon = self.daemon.insert(
            command
                .args(["mount", "--foreground"])
                .args(&self.dirs)
                .arg(&self.root)
                .stderr(Stdio::null())
                .spawn()?,
        );
        while Command::new(PROGRAM)
            .arg("status")
            .arg(&self.root)
            .output()?
            .status
            .code()
            == Some(2)
        {
            ensure!(daemon.try_wait()?.is_none(), "regenfs did not mount");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    pub fn unmount(&mut self) -> Result<()> {
        if let Some(mut daemon) = self.daemon.take() {
            self.command("unmount", &[])?;
            daemon.wait()?;
        }
        Ok(())
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().map_or(0, Child::id)
    }

    pub fn peak_resident_mib(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let kib = status.lines().find_map(|line| {
            line.strip_prefix("VmHWM:")?
                .trim()
                .strip_suffix(" kB")?
                .parse::<f64>()
                .ok()
        });
        Ok(kib.context("no VmHWM")? / 1024.0)
    }
}

impl System for Regenfs {
    fn root(&self) -> &Path {
        &self.root
    }

    fn flush(&self) -> Result<()> {
        self.command("sync", &[]).map(drop)
    }

    fn chill(&mut self) -> Result<()> {
        self.unmount()?;
        self.mount()?;
        drop_caches()
    }
}

impl Drop for Regenfs {
    fn drop(&mut self) {
        let _ = self.unmount();
    }
}

pub struct Peer {
    root: PathBuf,
    /// A script that takes it down.
    stop: &'static str,
}

impl Peer {
    fn start(script: &str, stop: &'static str, disks: Vec<&Path>) -> Result<Peer> {
        let root = scratch_dir()?;
        sh(
            &format!("root=$1; shift; {script}"),
            &[&[root.as_path()], &disks[..]].concat(),
        )?;
        Ok(Peer { root, stop })
    }

    pub fn btrfs(devices: &[Device]) -> Result<Peer> {
        let script = r#"mkfs.btrfs -q --nodiscard -d raid6 -m raid1c3 "$@"; mount -o "noatime,nodiscard$(printf ',device=%s' "$@")" "$1" "$root""#;
        Peer::start(
            script,
            r#"umount "$1""#,
            devices.iter().map(|device| device.path.as_path()).collect(),
        )
    }

    pub fn mergerfs(devices: &[Device]) -> Result<Peer> {
        let script = format!(
            r#"IFS=:; mergerfs -o minfreespace=1M,{MERGERFS_OPTIONS} "$*" "$root" >/dev/null 2>&1"#
        );
        Peer::start(
            &script,
            r#"umount "$1""#,
            devices.iter().map(|device| device.dir.as_path()).collect(),
        )
    }

    /// Its state goes to directories that only this mount namespace sees.
    pub fn gluster(devices: &[Device]) -> Result<Peer> {
        let script = r#"
            ip link set lo up
            ip address add 127.0.1.1/8 dev lo
            for dir in /var/lib/glusterd /var/log/glusterfs /run; do mkdir -p $dir; mount -t tmpfs none $dir; done
            glusterd --pid-file /run/glusterd.pid --xlator-option management.transport.socket.bind-address=127.0.1.1 >/dev/null 2>&1
            gluster --mode=script volume create bench disperse-data 4 redundancy 2 $(printf '127.0.1.1:%s/brick ' "$@") force
            gluster --mode=script volume start bench
            glusterfs --volfile-server=127.0.1.1 --volfile-id=bench "$root" >/dev/null 2>&1
            mountpoint -q "$root""#;
        let stop = r#"umount "$1"; gluster --mode=script volume stop bench; kill $(cat /run/glusterd.pid /run/gluster/shd/bench/*.pid)"#;
        Peer::start(
            script,
            stop,
            devices.iter().map(|device| device.dir.as_path()).collect(),
        )
    }
}

impl System for Peer {
    fn root(&self) -> &Path {
        &self.root
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = sh(self.stop, &[&self.root]);
    }
}
