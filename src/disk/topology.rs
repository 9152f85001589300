//! What lies under a directory: whose free space it uses, and which device it fails with.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::hash::xxh3_64;

/// No stack of block devices is deeper.
const DEPTH: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Topology {
    pub filesystem: u64,
    pub device: u64,
}

/// The device number, type and source of mount `id` in a table of mounts.
fn mount_in(table: &str, id: u64) -> Option<(&str, &str, &str)> {
    let prefix = format!("{id} ");
    let line = table.lines().find(|line| line.starts_with(&prefix))?;
    let mut kind_and_source = line.split_once(" - ")?.1.split(' ');
    Some((
        line.split(' ').nth(2)?,
        kind_and_source.next()?,
        kind_and_source.next()?,
    ))
}

/// A name that is the same for all mounts which share their free space.
fn filesystem_name<'a>((number, kind, source): (&'a str, &str, &'a str)) -> &'a str {
    match kind {
        "zfs" => source.split('/').next().unwrap_or(source),
        "nfs" | "nfs4" | "cifs" | "smb3" | "fuse.sshfs" => source.trim_end_matches('/'),
        // Unlike `stat`, the table gives all subvolumes of btrfs one number.
        _ => number,
    }
}

/// The whole drive in sysfs that holds `device`, through partitions, LUKS and LVM.
fn whole_drive(mut device: PathBuf) -> Option<PathBuf> {
    for _ in 0..DEPTH {
        device = device.canonicalize().ok()?;
        let below = fs::read_dir(device.join("slaves")).into_iter().flatten();
        match &below.flatten().collect::<Vec<_>>()[..] {
            _ if device.join("partition").exists() => device.push(".."),
            [only] => device = only.path(),
            _ => break,
        }
    }
    Some(device)
}

fn drive_under((number, _, source): (&str, &str, &str)) -> Option<PathBuf> {
    let by_number = |number: &str| whole_drive(Path::new("/sys/dev/block").join(number));
    by_number(number).or_else(|| {
        let node = Some(source).filter(|source| source.starts_with("/dev/"))?;
        let node = fs::metadata(node).ok()?.rdev();
        let (major, minor) = (rustix::fs::major(node), rustix::fs::minor(node));
        by_number(&format!("{major}:{minor}"))
    })
}

impl Topology {
    /// Of a directory on mount `mount_id`, for which `stat` gives `device`.
    pub fn of(mount_id: Option<u64>, device: u64) -> Topology {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let mount = mount_id.and_then(|id| mount_in(&table, id));
        let filesystem = mount.map_or(device, |it| xxh3_64(filesystem_name(it).as_bytes()));
        let drive = mount.and_then(drive_under);
        Topology {
            filesystem,
            device: drive.map_or(filesystem, |it| xxh3_64(it.as_os_str().as_encoded_bytes())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mounts_that_share_free_space_have_one_name() {
        let table = "\
            1 0 0:31 /a /a rw - btrfs /dev/sda rw\n\
            12 0 0:31 /b /b rw shared:4 - btrfs /dev/sda rw\n\
            2 0 0:40 / /c rw - fuse.sshfs nas:/export rw\n\
            3 0 0:41 / /d rw - fuse.sshfs nas:/export/ rw\n\
            4 0 0:42 / /e rw - fuse.sshfs nas:/other rw\n\
            5 0 0:43 / /f rw - zfs tank/one rw\n\
            6 0 0:44 / /g rw - zfs tank rw\n\
            7 0 0:45 / /h rw - tmpfs tmpfs rw\n\
            8 0 0:46 / /i rw - tmpfs tmpfs rw";
        let name = |id| filesystem_name(mount_in(table, id).unwrap());
        for (one, other, shared) in [
            (1, 12, true),
            (2, 3, true),
            (2, 4, false),
            (5, 6, true),
            (7, 8, false),
        ] {
            assert_eq!(name(one) == name(other), shared, "{one} and {other}");
        }
    }
}
