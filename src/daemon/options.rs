//! Mount options, as `-o` takes them.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use fuser::{Config, InitFlags, MountOption, SessionACL};
use rustix::mount::MountFlags;

use super::mounts::SUBTYPE;
use crate::fuse::THREADS;
use crate::memory::Budget;
use crate::text;

/// Options that always hold, that make no difference, or that are meant for whoever reads fstab.
#[rustfmt::skip]
const IGNORED: &[&str] = &[
    "", "defaults", "default_permissions", "user_id", "group_id", "acl", "user_xattr", "seclabel",
    "atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime", "lazytime", "nolazytime",
    "strictatime", "nostrictatime", "iversion", "noiversion", "nomand", "silent", "loud",
    "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "noowner", "group",
    "nogroup", "nousers", "comment",
];

/// The flags of a new mount, unless its options say otherwise.
pub const CAUTIOUS: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

/// The options in a list. A comma between double quotes is part of a value.
pub fn split(list: &str) -> impl Iterator<Item = &str> {
    let (paired, mut quoted) = (list.matches('"').count().is_multiple_of(2), false);
    list.split(move |letter| {
        quoted ^= paired && letter == '"';
        letter == ',' && !quoted
    })
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    pub read_only: bool,
    /// Mount with however few disks there are. It implies `read_only`.
    pub salvage: bool,
    pub takeover: bool,
    pub force_newer: bool,
    pub remount: bool,
    pub allow_other: bool,
    pub allow_idmap: bool,
    /// The kernel gathers writes, and has the last word on sizes and times.
    pub writeback_cache: bool,
    /// How long to wait for late disks.
    pub wait: Duration,
    /// The program to run on each change of health.
    pub alert: Option<PathBuf>,
    pub memory: Option<Budget>,
    pub keyfile: Option<PathBuf>,
    suid: Option<bool>,
    dev: Option<bool>,
    pub nosymfollow: bool,
    noexec: bool,
    sync: bool,
    dirsync: bool,
    /// Options for SELinux, as they were given.
    contexts: Vec<String>,
    pub fsname: Option<String>,
}

impl MountOptions {
    /// Parses comma-separated lists. A later option overrides an earlier one.
    pub fn parse(lists: &[String]) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        for option in lists.iter().flat_map(|list| split(list)) {
            if !options.apply(option)? {
                bail!(
                    "unknown mount option '{}'; `regenfs mount --help` lists them",
                    text::name(option.as_bytes())
                );
            }
        }
        // mount(8) adds an `rw` of its own, so that word decides nothing here.
        options.read_only |= options.salvage;
        if options.allow_idmap && !options.allow_other {
            bail!("allow_idmap needs allow_other; give both");
        }
        Ok(options)
    }

    pub fn knows(option: &str) -> bool {
        MountOptions::default().apply(option).unwrap_or(true)
    }

    /// Returns whether the option is known.
    fn apply(&mut self, option: &str) -> Result<bool> {
        match option.split_once('=').unwrap_or((option, "")) {
            ("ro" | "rw", "") => self.read_only = option == "ro",
            // mount(8) does not pass on `suid` and `dev`.
            ("suid" | "allow_suid" | "nosuid", "") => self.suid = Some(option != "nosuid"),
            ("dev" | "allow_dev" | "nodev", "") => self.dev = Some(option != "nodev"),
            ("symfollow" | "nosymfollow", "") => self.nosymfollow = option == "nosymfollow",
            ("dirsync", "") => self.dirsync = true,
            ("allow_idmap", "") => self.allow_idmap = true,
            ("writeback_cache", "") => self.writeback_cache = true,
            ("exec" | "noexec", "") => self.noexec = option == "noexec",
            ("sync" | "async", "") => self.sync = option == "sync",
            ("allow_other", "") => self.allow_other = true,
            ("force_newer", "") => self.force_newer = true,
            ("takeover", "") => self.takeover = true,
            ("salvage", "") => self.salvage = true,
            ("fsname", name) if !name.is_empty() => self.fsname = Some(name.to_owned()),
            ("wait", seconds) => {
                let seconds = seconds.parse().ok();
                self.wait = Duration::from_secs(
                    seconds.context("wait takes whole seconds, as in wait=30")?,
                );
            }
            ("memory", size) => {
                let bytes = text::parse_size(size);
                let bytes = bytes.context("memory takes a size, as in memory=256M or memory=2G")?;
                self.memory = Some(Budget::new(bytes).with_context(|| {
                    let (asked, least) = (text::size(bytes), Budget::LEAST_BYTES >> 20);
                    format!("{asked} of memory is too little; the least is memory={least}M")
                })?);
            }
            ("keyfile", "") => bail!("keyfile takes a path, as in keyfile=/etc/regenfs/tank.key"),
            ("keyfile", path) => self.keyfile = Some(path.into()),
            ("alert", program) if program.starts_with('/') => self.alert = Some(program.into()),
            ("alert", _) => {
                bail!("alert takes an absolute path, as in alert=/usr/local/bin/notify")
            }
            ("context" | "fscontext" | "defcontext" | "rootcontext", label)
                if !label.is_empty() =>
            {
                self.contexts.push(option.to_owned())
            }
            ("remount", "") => self.remount = true,
            (name, _) => {
                return Ok(IGNORED.contains(&name)
                    || name.starts_with("x-")
                    || name.starts_with("X-"));
            }
        }
        Ok(true)
    }

    /// Whether the daemon commits each change other than a write. For writes, the kernel asks.
    pub fn syncs_names(&self) -> bool {
        self.sync || self.dirsync
    }

    /// The flags for mount(2). `usual` has `NOSUID` and `NODEV` for where no option decides.
    pub fn flags(&self, usual: MountFlags) -> MountFlags {
        let mut flags = usual | MountFlags::NOATIME;
        for (flag, on) in [
            (MountFlags::NOSUID, self.suid.map(|allowed| !allowed)),
            (MountFlags::NODEV, self.dev.map(|allowed| !allowed)),
            (MountFlags::RDONLY, Some(self.read_only)),
            (MountFlags::NOEXEC, Some(self.noexec)),
            (MountFlags::SYNCHRONOUS, Some(self.sync)),
            (MountFlags::NOSYMFOLLOW, Some(self.nosymfollow)),
        ] {
            flags.set(flag, on.unwrap_or(usual.contains(flag)));
        }
        flags
    }

    /// What is asked of the kernel, beyond the usual.
    pub fn capabilities(&self) -> InitFlags {
        let mut flags = InitFlags::empty();
        flags.set(InitFlags::FUSE_ALLOW_IDMAP, self.allow_idmap);
        flags.set(InitFlags::FUSE_WRITEBACK_CACHE, self.writeback_cache);
        flags
    }

    pub fn fuse_config(&self) -> Config {
        let either = |condition, yes, no| if condition { yes } else { no };
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::FSName(self.fsname.clone().unwrap_or(SUBTYPE.to_owned())),
            // fuser passes its own `Subtype` on only when it is not root.
            MountOption::CUSTOM(format!("subtype={SUBTYPE}")),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
            either(self.read_only, MountOption::RO, MountOption::RW),
            either(
                self.suid == Some(true),
                MountOption::Suid,
                MountOption::NoSuid,
            ),
            either(self.dev == Some(true), MountOption::Dev, MountOption::NoDev),
            either(self.noexec, MountOption::NoExec, MountOption::Exec),
            either(self.sync, MountOption::Sync, MountOption::Async),
        ];
        config
            .mount_options
            .extend(self.dirsync.then_some(MountOption::DirSync));
        // Without SELinux the kernel would refuse them, and mount(8) drops them too.
        if Path::new("/sys/fs/selinux/enforce").exists() {
            // fuser takes no comma in an option, but joins the pieces with one.
            let pieces = self.contexts.iter().flat_map(|option| option.split(','));
            config
                .mount_options
                .extend(pieces.map(|piece| MountOption::CUSTOM(piece.to_owned())));
        }
        config.acl = if self.allow_other {
            SessionACL::All
        } else {
            SessionACL::Owner
        };
        config.n_threads = Some(THREADS);
        config
    }
}
