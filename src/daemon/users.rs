//! The programs that have files of a mount open. The kernel tells the daemon of no `open`, so /proc is asked.

use std::fs;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, StatxFlags, major, minor};

use crate::ids::Dated;
use crate::text;

/// The kernel would go on taking a directory for deleted after a rollback has brought it back.
fn is_in_the_way(link: &Path, device: u64) -> bool {
    // Another filesystem may hang, so none is asked.
    rustix::fs::statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::BASIC_STATS).is_ok_and(
        |it| {
            let is_file = FileType::from_raw_mode(it.stx_mode.into()) == FileType::RegularFile;
            (it.stx_dev_major, it.stx_dev_minor) == (major(device), minor(device))
                && (is_file || it.stx_nlink == 0)
                && Dated::of(it.stx_ino).is_none()
        },
    )
}

fn has_descriptor(process: &Path, device: u64) -> bool {
    let open = fs::read_dir(process.join("fd"))
        .into_iter()
        .flatten()
        .flatten();
    let mut links = open
        .map(|it| it.path())
        .chain(["cwd", "root"].map(|it| process.join(it)));
    links.any(|link| is_in_the_way(&link, device))
}

fn has_mapping(process: &Path, device: u64) -> bool {
    let (maps, device) = (
        fs::read(process.join("maps")).unwrap_or_default(),
        format!("{:02x}:{:02x}", major(device), minor(device)),
    );
    String::from_utf8_lossy(&maps).lines().any(|line| {
        let mut fields = line.split(' ').skip(3);
        fields.next() == Some(&device)
            && fields
                .next()
                .and_then(|ino| Dated::of(ino.parse().ok()?))
                .is_none()
    })
}

/// Each as "name (pid)", of those that this user may look at. Files in snapshots do not count, nor
/// do directories that have not been deleted.
pub fn with_open_files(device: u64) -> Vec<String> {
    let user = |entry: fs::DirEntry| {
        let (pid, process) = (
            entry.file_name().to_str()?.parse::<u32>().ok()?,
            entry.path(),
        );
        let name = fs::read(process.join("comm")).ok()?;
        (has_descriptor(&process, device) || has_mapping(&process, device))
            .then(|| format!("{} ({pid})", text::name(name.trim_ascii_end())))
    };
    fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(user)
        .collect()
}
