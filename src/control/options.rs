//! Mount options, as `-o` takes them.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use fuser::{Config, MountOption, SessionACL};

use super::mounts::SUBTYPE;
use crate::fuse::THREADS;
use crate::text;

/// Options that always hold, that make no difference, or that are meant for whoever reads fstab.
#[rustfmt::skip]
const IGNORED: [&str; 21] = [
    "", "defaults", "default_permissions",
    "atime", "noatime", "diratime", "nodiratime", "relatime", "norelatime", "lazytime", "nolazytime",
    "auto", "noauto", "nofail", "_netdev", "user", "users", "nouser", "owner", "group", "comment",
];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    pub read_only: bool,
    pub takeover: bool,
    pub allow_other: bool,
    /// How long to wait for late disks.
    pub wait: Duration,
    /// The program to run on each change of health.
    pub alert: Option<PathBuf>,
    suid: bool,
    dev: bool,
    noexec: bool,
    sync: bool,
    pub fsname: Option<String>,
}

impl MountOptions {
    /// Parses comma-separated lists. A later option overrides an earlier one.
    pub fn parse(lists: &[String]) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        for option in lists.iter().flat_map(|list| list.split(',')) {
            if !options.apply(option)? {
                bail!(
                    "unknown mount option '{}'; `regenfs mount --help` lists them",
                    text::name(option.as_bytes())
                );
            }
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
            ("suid" | "nosuid", "") => self.suid = option == "suid",
            ("dev" | "nodev", "") => self.dev = option == "dev",
            ("exec" | "noexec", "") => self.noexec = option == "noexec",
            ("sync" | "async", "") => self.sync = option == "sync",
            ("allow_other", "") => self.allow_other = true,
            ("takeover", "") => self.takeover = true,
            ("fsname", name) if !name.is_empty() => self.fsname = Some(name.to_owned()),
            ("wait", seconds) => {
                let seconds = seconds.parse().ok();
                self.wait = Duration::from_secs(
                    seconds.context("wait takes whole seconds, as in wait=30")?,
                );
            }
            ("alert", program) if program.starts_with('/') => self.alert = Some(program.into()),
            ("alert", _) => {
                bail!("alert takes an absolute path, as in alert=/usr/local/bin/notify")
            }
            ("remount", "") => {
                bail!("a pool cannot be remounted; unmount it, and mount it with the new options")
            }
            (name, _) => {
                return Ok(IGNORED.contains(&name)
                    || name.starts_with("x-")
                    || name.starts_with("X-"));
            }
        }
        Ok(true)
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
            either(self.suid, MountOption::Suid, MountOption::NoSuid),
            either(self.dev, MountOption::Dev, MountOption::NoDev),
            either(self.noexec, MountOption::NoExec, MountOption::Exec),
            either(self.sync, MountOption::Sync, MountOption::Async),
        ];
        config.acl = if self.allow_other {
            SessionACL::All
        } else {
            SessionACL::Owner
        };
        config.n_threads = Some(THREADS);
        config
    }
}
