//! The system's table of mounts. Reading it asks nothing of any daemon, so it
//! also works on a mount whose daemon has died.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

use super::paths;
use crate::{runtime, text};

/// How long a mount may take to say what it is.
const ANSWER_LIMIT: Duration = Duration::from_secs(15);
pub const SUBTYPE: &str = "regenfs";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub path: PathBuf,
    pub device: u64,
    /// The user who mounted it.
    pub owner: u32,
    /// Those of the mount and those of the filesystem, between commas.
    options: String,
}

fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let octal = rest
            .get(..3)
            .filter(|_| first == b'\\')
            .and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(octal.unwrap_or(first));
        field = &rest[if octal.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

/// A line's mount point, and the mount if it is one of ours.
fn parse(line: &[u8]) -> Option<(PathBuf, Option<Mount>)> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let path = unescape(fields.get(4)?);
    let ours = || {
        let [kind, _source, options] =
            fields.get(fields.iter().position(|field| *field == b"-")? + 1..)?
        else {
            return None;
        };
        let (major, minor) = str::from_utf8(fields[2]).ok()?.split_once(':')?;
        let options = String::from_utf8([fields.get(5)?, *options].join(&b',')).ok()?;
        let owner = options
            .split(',')
            .find_map(|option| option.strip_prefix("user_id=")?.parse().ok())?;
        let device = rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?);
        (kind.strip_prefix(b"fuse.")? == SUBTYPE.as_bytes()).then(|| Mount {
            path: path.clone(),
            device,
            owner,
            options,
        })
    };
    Some((path.clone(), ours()))
}

fn lines() -> Result<Vec<Vec<u8>>> {
    let table =
        std::fs::read("/proc/self/mountinfo").context("cannot read /proc/self/mountinfo")?;
    Ok(table
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::to_vec)
        .collect())
}

fn table() -> Result<Vec<(PathBuf, Option<Mount>)>> {
    Ok(lines()?.iter().filter_map(|line| parse(line)).collect())
}

/// Each mount point, with the type of what is on top there.
pub fn types() -> Result<BTreeMap<PathBuf, String>> {
    let entry = |line: &Vec<u8>| {
        let kind = line
            .split(|&byte| byte == b' ')
            .skip_while(|field| *field != b"-")
            .nth(1)?;
        Some((parse(line)?.0, text::name(kind)))
    };
    Ok(lines()?.iter().filter_map(entry).collect())
}

impl Mount {
    /// The regenfs mount that is on top at `path`.
    pub fn at(path: &Path) -> Result<Option<Mount>> {
        let path = paths::resolve(path)?;
        Ok(table()?
            .into_iter()
            .rfind(|(at, _)| *at == path)
            .and_then(|(_, mount)| mount))
    }

    pub fn require(path: &Path) -> Result<Mount> {
        Mount::at(path)?.with_context(|| {
            format!(
                "no pool is mounted at {}; `regenfs list` shows the pools",
                text::path(path)
            )
        })
    }

    pub fn all() -> Result<Vec<Mount>> {
        Ok(table()?.into_iter().flat_map(|(_, mount)| mount).collect())
    }

    /// The first mount of each filesystem.
    pub fn of_each_pool() -> Result<Vec<Mount>> {
        let (mut all, mut seen) = (Mount::all()?, std::collections::BTreeSet::new());
        all.retain(|mount| seen.insert(mount.device));
        Ok(all)
    }

    pub fn of_device(device: u64) -> Result<Option<Mount>> {
        let mut all = Mount::all()?.into_iter();
        Ok(all.find(|mount| mount.device == device))
    }

    /// Whether it is still the mount on top at its path.
    pub fn is_on_top(&self) -> Result<bool> {
        Ok(Mount::at(&self.path)?.is_some_and(|top| top.device == self.device))
    }

    pub fn has(&self, option: &str) -> bool {
        self.options.split(',').any(|it| it == option)
    }

    /// Whether a daemon serves it. To a user who may not enter, the kernel gives only zeros.
    pub fn answers(&self) -> Result<bool> {
        let (path, (sender, answer)) = (self.path.clone(), mpsc::channel());
        runtime::spawn("statfs", move || {
            _ = sender.send(rustix::fs::statfs(&path).is_ok_and(|stats| stats.f_namelen > 0))
        });
        answer.recv_timeout(ANSWER_LIMIT).ok().with_context(|| {
            let path = text::shell_word(&text::path(&self.path));
            format!(
                "the daemon of {path} does not answer; if it was killed, run `umount -f {path}`"
            )
        })
    }

    /// Fails every request, now and later, as far as this user may. The mount stays.
    pub fn abort(&self) {
        let control = format!(
            "/sys/fs/fuse/connections/{}/abort",
            rustix::fs::minor(self.device)
        );
        // A forced unmount aborts first, and then finds the mount busy with this descriptor.
        if std::fs::write(control, "1").is_err()
            && let Ok(_held) =
                rustix::fs::open(&self.path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
            && self.is_on_top().unwrap_or(false)
        {
            let _ = rustix::mount::unmount(&self.path, UnmountFlags::FORCE);
        }
    }

    pub fn set_flags(&self, flags: MountFlags) -> Result<()> {
        let path = text::shell_word(&text::path(&self.path));
        match rustix::mount::mount_remount(&self.path, flags, "") {
            Ok(()) => Ok(()),
            Err(Errno::BUSY) => {
                bail!("{path} has files open for writing; `fuser -vm {path}` shows by what")
            }
            Err(Errno::PERM) => bail!("only root may use remount or nosymfollow"),
            Err(errno) => bail!("cannot set the options of {path}: {errno}"),
        }
    }

    /// Hands the daemon what the kernel still holds, such as pages changed through `mmap`.
    pub fn write_back(&self) {
        // Whoever may not open the mount has written nothing to it.
        let _ = std::fs::File::open(&self.path).map(rustix::fs::syncfs);
    }

    /// With `lazily`, also while programs still use it.
    pub fn detach(&self, lazily: bool) -> Result<()> {
        let path = text::path(&self.path);
        match rustix::mount::unmount(
            &self.path,
            if lazily {
                UnmountFlags::DETACH
            } else {
                UnmountFlags::empty()
            },
        ) {
            Ok(()) => return Ok(()),
            Err(Errno::BUSY) => bail!(
                "{path} is in use; `fuser -vm {}` shows by what",
                text::shell_word(&path)
            ),
            Err(Errno::PERM) => {}
            Err(errno) => bail!("cannot unmount {path}: {errno}"),
        }
        let mut fusermount = Command::new("fusermount3");
        fusermount
            .arg(if lazily { "-uz" } else { "-u" })
            .arg("--")
            .arg(&self.path)
            .stdin(Stdio::null());
        let output = fusermount
            .output()
            .context("cannot run fusermount3; install the fuse3 package, or unmount as root")?;
        if !output.status.success() {
            bail!(
                "cannot unmount {path}: {}",
                text::name(output.stderr.trim_ascii())
            );
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_regenfs_lines_are_ours_and_escapes_are_undone() {
        let line = |kind: &str| {
            format!("9 1 0:51 / /my\\040pool rw shared:3 - {kind} regenfs rw,user_id=7,group_id=7")
        };
        let mount = Mount {
            path: "/my pool".into(),
            device: rustix::fs::makedev(0, 51),
            owner: 7,
            options: "rw,rw,user_id=7,group_id=7".to_owned(),
        };
        assert_eq!(
            parse(line("fuse.regenfs").as_bytes()),
            Some((mount.path.clone(), Some(mount)))
        );
        assert_eq!(
            parse(line("fuse.sshfs").as_bytes()),
            Some(("/my pool".into(), None))
        );
    }
}
