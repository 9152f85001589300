//! Commands that other programs run. They are parsed apart from the rest, which
//! keeps them out of the help, the man pages and the completions.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, Subcommand};

use super::{fstab, manuals, mount};

#[derive(Parser)]
#[command(name = "regenfs")]
pub enum Plumbing {
    /// Be the background daemon, and report to the parent on standard output
    #[command(after_help = "Example:\n  regenfs daemon /mnt/disk{1..6} /mnt/pool")]
    Daemon(mount::Launch),
    /// Mount a pool for mount(8), which passes these arguments to mount.regenfs
    MountHelper(fstab::Args),
    /// Write the man pages and the shell completions
    #[command(after_help = "Example:\n  regenfs manuals ~/.local/share")]
    Manuals {
        /// A directory laid out like /usr/share
        dir: PathBuf,
    },
}

impl Plumbing {
    /// The command that this process was given, if it is one of these.
    pub fn requested() -> Option<Plumbing> {
        let name = std::env::args_os().nth(1)?;
        Plumbing::has_subcommand(name.to_str()?).then(Plumbing::parse)
    }

    pub fn run(self) -> Result<()> {
        match self {
            Plumbing::Daemon(launch) => launch.be_daemon(),
            Plumbing::MountHelper(args) => fstab::run(args),
            Plumbing::Manuals { dir } => manuals::write(&dir),
        }
    }
}
