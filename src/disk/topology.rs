//! What lies under a directory: whose free space it uses, and which drive or host it fails with.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::drive;
use super::io::Medium;
use crate::format::rows::Drive;
use crate::hash::xxh3_64;

/// No stack of block devices is deeper.
const DEPTH: usize = 8;
const NETWORK_TYPES: [&str; 6] = [
    "nfs",
    "nfs4",
    "cifs",
    "smb3",
    "fuse.sshfs",
    "fuse.glusterfs",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Topology {
    pub filesystem: u64,
    pub device: u64,
    pub host: u64,
    pub medium: Medium,
}

pub fn mount_id(dir: &Path, kind: StatxFlags) -> Option<u64> {
    let found = rustix::fs::statx(CWD, dir, AtFlags::STATX_DONT_SYNC, kind).ok()?;
    (found.stx_mask & kind.bits() != 0).then_some(found.stx_mnt_id)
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
        _ if NETWORK_TYPES.contains(&kind) => source.trim_end_matches('/'),
        // Unlike `stat`, the table gives all subvolumes of btrfs one number.
        _ => number,
    }
}

/// The machine in a source such as `user@nas:/export`, `[::1]:/export` or `//nas/share`.
fn host_name<'a>((_, kind, source): (&str, &str, &'a str)) -> Option<&'a str> {
    let host = match (source.strip_prefix("//"), source.find("]:")) {
        (Some(rest), _) => rest.split('/').next()?,
        (None, Some(end)) => &source[..=end],
        (None, None) => source.split_once(':')?.0,
    };
    (host.rsplit('@').next()).filter(|host| NETWORK_TYPES.contains(&kind) && !host.is_empty())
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

/// The number of the block device that is mounted, as `major:minor`.
fn block_device((number, _, source): (&str, &str, &str)) -> Option<String> {
    if Path::new("/sys/dev/block").join(number).exists() {
        return Some(number.to_owned());
    }
    let node = Some(source).filter(|source| source.starts_with("/dev/"))?;
    let node = fs::metadata(node).ok()?.rdev();
    Some(format!(
        "{}:{}",
        rustix::fs::major(node),
        rustix::fs::minor(node)
    ))
}

impl Topology {
    /// Of a directory for which `stat` gives `device`.
    pub fn of(dir: &Path, device: u64) -> (Topology, Drive) {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let mount_of = |dir: &Path| mount_in(&table, mount_id(dir, StatxFlags::MNT_ID)?);
        let (mount, root) = (mount_of(dir), mount_of("/".as_ref()));
        let filesystem = mount.map_or(device, |it| xxh3_64(filesystem_name(it).as_bytes()));
        let (number, host) = (mount.and_then(block_device), mount.and_then(host_name));
        let whole =
            (number.as_ref()).and_then(|it| whole_drive(Path::new("/sys/dev/block").join(it)));
        let topology = Topology {
            filesystem,
            device: (whole.as_ref())
                .map_or(filesystem, |it| xxh3_64(it.as_os_str().as_encoded_bytes())),
            host: host.map_or(0, |name| xxh3_64(name.to_lowercase().as_bytes())),
            medium: match mount {
                Some((_, "tmpfs" | "ramfs" | "devtmpfs", _)) => Medium::Memory,
                Some(it) if root.map(filesystem_name) == Some(filesystem_name(it)) => {
                    Medium::System
                }
                _ => Medium::Disk,
            },
        };
        let source = mount.map_or("", |(_, _, source)| source);
        (
            topology,
            drive::describe(dir, source, host, number.zip(whole)),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_is_found_in_any_network_source() {
        for (kind, source, host) in [
            ("fuse.sshfs", "ann@nas1:/srv/a:b", Some("nas1")),
            ("fuse.sshfs", "nas1:", Some("nas1")),
            ("fuse.sshfs", ":/srv", None),
            ("nfs4", "[fd00::1]:/export", Some("[fd00::1]")),
            ("cifs", "//nas2/share/sub", Some("nas2")),
            ("fuse.glusterfs", "127.0.1.1:volume", Some("127.0.1.1")),
            ("fuse.mergerfs", "disk1:disk2", None),
            ("ext4", "/dev/disk/by-path/pci-0000:00", None),
        ] {
            assert_eq!(host_name(("", kind, source)), host, "{source}");
        }
    }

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
