//! `regenfs key`. The passphrases stay in this process, and the daemon gets only slots.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use serde::Serialize;

use super::table::table;
use super::{progress, report, say};
use crate::control::client::Client;
use crate::control::keyring::{Asking, Keyring};
use crate::control::passphrase::Passphrase;
use crate::control::protocol::Request;
use crate::control::search;
use crate::crypto::{Key, KeySlot};
use crate::daemon::status::{DiskState, Status};
use crate::format::lock::Lock;
use crate::reasons::Refusal;
use crate::text;

pub const HELP: &str =
    "To change a passphrase, add the new one and then remove the old. No data is rewritten.

Example:
  regenfs key add /mnt/pool
  regenfs key remove /mnt/pool";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Let a further passphrase open the pool
    #[command(
        after_help = "Example:\n  regenfs key add --key-file old.key --new-key-file new.key /mnt/pool"
    )]
    Add {
        /// A present passphrase [default: ask]
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// The new one [default: ask]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
        /// Where the pool is mounted, or its name
        mountpoint: PathBuf,
    },
    /// Stop a passphrase from opening the pool
    #[command(
        after_help = "Example:\n  regenfs key remove --key-file old.key /mnt/pool\n  regenfs key remove --number 0 /mnt/pool"
    )]
    Remove {
        /// The passphrase to remove, or with --number, one that stays [default: ask]
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
        /// Remove the key with this number, as when its passphrase is forgotten
        #[arg(long)]
        number: Option<u8>,
        /// Where the pool is mounted, or its name
        mountpoint: PathBuf,
    },
    /// Show the keys, and when each was added
    #[command(after_help = "Example:\n  regenfs key list /mnt/pool")]
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted, or its name
        mountpoint: PathBuf,
    },
}

/// The field names are those of `key list --json`, and so are fixed.
#[derive(Serialize)]
struct Listed {
    number: u8,
    /// Seconds since 1970.
    added: i64,
}

/// An encrypted pool that is mounted.
struct Keys {
    daemon: Client,
    slots: Vec<KeySlot>,
    name: String,
}

impl Keys {
    fn at(mountpoint: &Path) -> Result<Keys> {
        let mut daemon = search::daemon(mountpoint)?;
        daemon.require_format_2()?;
        let (slots, name) = (
            daemon.ask(&Request::Keys)?,
            progress::status(&mut daemon)?.name,
        );
        Ok(Keys {
            daemon,
            slots,
            name,
        })
    }

    /// The master key, and the number of the key that gave it.
    fn unlock(&self, file: Option<PathBuf>) -> Result<(Key, u8)> {
        let open = |it: &Passphrase| Ok(it.open(&self.slots).map(|(key, slot)| (key, slot.number)));
        Keyring::new(file, Asking::Terminal).ask(&self.name, open)
    }

    fn add(mut self, file: Option<PathBuf>, new: Option<PathBuf>) -> Result<()> {
        if self.slots.len() >= Lock::MOST_SLOTS {
            bail!(Refusal::TooManyKeys);
        }
        let (key, new) = (
            self.unlock(file)?.0,
            Passphrase::new(new.as_deref(), "--new-key-file")?,
        );
        // Removing it would then leave it working.
        if let Some((_, slot)) = new.open(&self.slots) {
            bail!(
                "that is key {} of the pool already; give another passphrase",
                slot.number
            );
        }
        let number: u8 = self.daemon.ask(&Request::AddKey(new.wrap(&key)?))?;
        say!("Added key {number}.");
        self.warn_of_absent_disks("do not open with it")
    }

    fn remove(mut self, file: Option<PathBuf>, number: Option<u8>) -> Result<()> {
        match number {
            Some(number) if self.slots.iter().all(|it| it.number != number) => {
                bail!(Refusal::NoSuchKey(number))
            }
            _ if self.slots.len() == 1 => bail!(Refusal::LastKey),
            Some(number) if file.is_none() => {
                eprintln!("To remove key {number}, give a passphrase that stays.")
            }
            None if file.is_none() => eprintln!("Give the passphrase that is to be removed."),
            _ => {}
        }
        let given = self.unlock(file)?.1;
        if number == Some(given) {
            bail!("that is key {given} itself; give one that stays, or leave out --number");
        }
        let (number, seen) = (number.unwrap_or(given), self.slots.clone());
        self.daemon
            .ask::<()>(&Request::RemoveKey { number, seen })?;
        say!(
            "Removed key {number}. Whoever has it and an older copy of a disk can still read the pool."
        );
        self.warn_of_absent_disks("still open with it")
    }

    fn warn_of_absent_disks(&mut self, what: &str) -> Result<()> {
        let Status { disks, awaited, .. } = progress::status(&mut self.daemon)?;
        let missed = disks
            .iter()
            .filter(|it| it.state.is_away() || it.state == DiskState::ReadOnly);
        let paths = Vec::from_iter(
            missed
                .map(|it| &it.path)
                .chain(awaited.iter().map(|it| &it.path)),
        );
        if !paths.is_empty() {
            eprintln!(
                "warning: until they are back in the pool, these disks by themselves {what}: {}",
                text::list(paths)
            );
        }
        Ok(())
    }

    fn list(self, json: bool) -> Result<()> {
        let all = Vec::from_iter(
            self.slots
                .iter()
                .map(|&KeySlot { number, added, .. }| Listed { number, added }),
        );
        let rows = all
            .iter()
            .map(|it| [it.number.to_string(), report::local_time(it.added)]);
        match json {
            true => say!("{}", serde_json::to_string_pretty(&all)?),
            false => say!("{}", table(["number", "added"], &[1], rows)),
        }
        Ok(())
    }
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Add {
            key_file,
            new_key_file,
            mountpoint,
        } => Keys::at(&mountpoint)?.add(key_file, new_key_file),
        Command::Remove {
            key_file,
            number,
            mountpoint,
        } => Keys::at(&mountpoint)?.remove(key_file, number),
        Command::List { json, mountpoint } => Keys::at(&mountpoint)?.list(json),
    }
}
