//! The filesystems that are compared, each on loop devices of its own.

use std::path::{Path, PathBuf};

use anyhow::Result;

use super::machine::{drop_caches, sh};
use crate::support::{Pool, RawDevice, Scratch, program};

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

fn disks(scratch: &Scratch, count: usize, mib: u64) -> Vec<PathBuf> {
    let disk = |slot| scratch.direct_disk(&format!("disk{slot}"), mib);
    (0..count).map(disk).collect()
}

/// A pool on `count` disks of that size. `options` are for `create`.
pub fn regenfs(count: usize, mib: u64, options: &str) -> Pool {
    regenfs_by(program(), count, mib, options)
}

pub fn regenfs_by(program: String, count: usize, mib: u64, options: &str) -> Pool {
    let scratch = Scratch::new();
    let disks = disks(&scratch, count, mib);
    Pool::of_program(
        program,
        scratch,
        disks,
        &format!("--block-size 8M {options}"),
    )
}

impl System for Pool {
    fn root(&self) -> &Path {
        &self.mountpoint
    }

    fn flush(&self) -> Result<()> {
        self.sync();
        Ok(())
    }

    fn chill(&mut self) -> Result<()> {
        self.remount();
        drop_caches()
    }
}

/// Unmounts, wipes slot 1, and mounts without it. Returns where it was.
pub fn lose_a_data_disk(pool: &mut Pool) -> Result<PathBuf> {
    pool.unmount();
    sh(r#"rm -r "$1"/regenfs-*"#, &[&pool.disks[1]]).ok();
    pool.mount();
    drop_caches().map(|()| pool.disks[1].clone())
}

/// Rebuilds the disk that [`lose_a_data_disk`] has taken.
pub fn replace(pool: &Pool, dir: &Path) -> Result<()> {
    pool.run("replace", &[&"1", &dir]).ok();
    Ok(())
}

pub struct Peer {
    root: PathBuf,
    /// A script that takes it down.
    stop: &'static str,
    _scratch: Scratch,
}

impl Peer {
    fn start(script: &str, stop: &'static str, disks: &[PathBuf], scratch: Scratch) -> Peer {
        let root = scratch.dir("root");
        let args = Vec::from_iter([&root].into_iter().chain(disks).map(PathBuf::as_path));
        sh(&format!("root=$1; shift; {script}"), &args).ok();
        Peer {
            root,
            stop,
            _scratch: scratch,
        }
    }

    pub fn btrfs(mib: u64) -> Peer {
        let scratch = Scratch::new();
        let devices =
            [0, 1, 2, 3, 4, 5].map(|slot| scratch.direct_device(&format!("disk{slot}"), mib));
        Peer::btrfs_on(&devices, scratch)
    }

    pub fn btrfs_on(devices: &[RawDevice], scratch: Scratch) -> Peer {
        let script = r#"mkfs.btrfs -q --nodiscard -d raid6 -m raid1c3 "$@"; mount -o "noatime,nodiscard$(printf ',device=%s' "$@")" "$1" "$root""#;
        let paths = Vec::from_iter(devices.iter().map(|device| device.path.clone()));
        Peer::start(script, r#"umount "$1""#, &paths, scratch)
    }

    pub fn mergerfs(mib: u64) -> Peer {
        let scratch = Scratch::new();
        Peer::mergerfs_on(&disks(&scratch, 6, mib), scratch)
    }

    pub fn mergerfs_on(disks: &[PathBuf], scratch: Scratch) -> Peer {
        let script = format!(
            r#"IFS=:; mergerfs -o minfreespace=1M,{MERGERFS_OPTIONS} "$*" "$root" >/dev/null 2>&1"#
        );
        Peer::start(&script, r#"umount "$1""#, disks, scratch)
    }

    /// Its state goes to directories that only this mount namespace sees.
    pub fn gluster(mib: u64) -> Peer {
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
        let scratch = Scratch::new();
        Peer::start(script, stop, &disks(&scratch, 6, mib), scratch)
    }
}

impl System for Peer {
    fn root(&self) -> &Path {
        &self.root
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        sh(self.stop, &[&self.root]);
    }
}
