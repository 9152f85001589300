//! Mount options, as `-o` takes them.

use anyhow::{Result, bail};
use fuser::{Config, MountOption, SessionACL};

use super::mounts::SUBTYPE;
use crate::text;

/// Requests may wait for a disk, so there are more threads than cores.
const THREADS: usize = 12;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    pub read_only: bool,
    pub takeover: bool,
    pub allow_other: bool,
    suid: bool,
    dev: bool,
    noexec: bool,
    sync: bool,
    fsname: Option<String>,
}

impl MountOptions {
    /// Parses comma-separated lists. A later option overrides an earlier one.
    pub fn parse(lists: &[String]) -> Result<MountOptions> {
        let mut options = MountOptions::default();
        for option in lists.iter().flat_map(|list| list.split(',')) {
            match option.split_once('=').unwrap_or((option, "")) {
                ("ro" | "rw", "") => options.read_only = option == "ro",
                ("suid" | "nosuid", "") => options.suid = option == "suid",
                ("dev" | "nodev", "") => options.dev = option == "dev",
                ("exec" | "noexec", "") => options.noexec = option == "noexec",
                ("sync" | "async", "") => options.sync = option == "sync",
                ("allow_other", "") => options.allow_other = true,
                ("takeover", "") => options.takeover = true,
                ("fsname", name) if !name.is_empty() => options.fsname = Some(name.to_owned()),
                // Always so, or meant for whoever reads fstab.
                (
                    "" | "defaults" | "default_permissions" | "noatime" | "nodiratime" | "relatime",
                    "",
                ) => {}
                ("auto" | "noauto" | "nofail" | "_netdev" | "user" | "users" | "nouser", "")
                | ("comment", _) => {}
                (name, _) if name.starts_with("x-") || name.starts_with("X-") => {}
                _ => bail!(
                    "unknown mount option '{}'; `regenfs mount --help` lists them",
                    text::name(option.as_bytes())
                ),
            }
        }
        Ok(options)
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
