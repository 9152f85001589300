//! Getting a passphrase: from a file, from systemd, or from the person at the terminal.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use rustix::process::{DumpableBehavior, Resource, Rlimit};
use zeroize::Zeroizing;

use crate::crypto::{Cost, Key, KeySlot};
use crate::format::rows::Time;
use crate::text;

const LONGEST: usize = 64 << 10;
/// Where systemd keeps the credentials that the whole system was started with.
const SYSTEM_CREDENTIALS: &str = "/run/credentials/@system";

pub struct Passphrase(Zeroizing<Vec<u8>>);

/// Keeps this process's memory out of core dumps, and from debuggers that are not root's.
fn keep_memory_private() -> Result<()> {
    let none = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    rustix::process::setrlimit(Resource::Core, none)
        .and_then(|()| rustix::process::set_dumpable_behavior(DumpableBehavior::NotDumpable))
        .context("cannot turn core dumps off")
}

pub fn can_be_typed() -> bool {
    io::stdin().is_terminal()
}

/// The file in which systemd has passed a key for the pool of that `name`.
pub fn credential(name: &str) -> Option<PathBuf> {
    let own = std::env::var_os("CREDENTIALS_DIRECTORY").map(PathBuf::from);
    let dirs = own.into_iter().chain([SYSTEM_CREDENTIALS.into()]);
    (dirs.map(|dir| dir.join(format!("regenfs.{name}")))).find(|it| it.exists())
}

impl Passphrase {
    /// One line break at the end is no part of it, so that a file can stand for what is typed.
    fn read(from: impl Read) -> Result<Passphrase> {
        keep_memory_private()?;
        // Growing would leave copies behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LONGEST));
        from.take(LONGEST as u64 + 1).read_to_end(&mut bytes)?;
        if bytes.len() > LONGEST {
            bail!(
                "it is longer than {}, which no key is",
                text::size(LONGEST as u64)
            );
        }
        bytes.pop_if(|it| *it == b'\n');
        Ok(Passphrase(bytes))
    }

    pub fn in_file(path: &Path) -> Result<Passphrase> {
        let file = std::fs::File::open(path).map_err(anyhow::Error::from);
        (file.and_then(Passphrase::read))
            .with_context(|| format!("cannot use the key file {}", text::path(path)))
    }

    pub fn typed(prompt: &str) -> Result<Passphrase> {
        keep_memory_private()?;
        let typed = rpassword::prompt_password(format!("{prompt}: "));
        let typed = (typed.inspect_err(|_| eprintln!())).context("no passphrase was typed")?;
        Ok(Passphrase(Zeroizing::new(typed.into_bytes())))
    }

    /// Has systemd's password agents ask. `None` if there are none to be reached, or nobody answers.
    pub fn from_agent(prompt: &str, id: &str) -> Result<Option<Passphrase>> {
        if !Path::new("/run/systemd/system").exists() || !rustix::process::geteuid().is_root() {
            return Ok(None);
        }
        let mut command = Command::new("systemd-ask-password");
        command.args([
            "--no-tty",
            "--icon=drive-harddisk",
            &format!("--id={id}"),
            &format!("{prompt}:"),
        ]);
        let Ok(mut child) = command.stdin(Stdio::null()).stdout(Stdio::piped()).spawn() else {
            return Ok(None);
        };
        let answer = Passphrase::read(child.stdout.take().expect("it is piped"));
        child.wait()?.success().then_some(answer).transpose()
    }

    /// One that a pool is to get: from that `file`, or else typed twice. `flag` is the option that names a file.
    pub fn new(file: Option<&Path>, flag: &str) -> Result<Passphrase> {
        let new = match file {
            Some(path) => Passphrase::in_file(path)?,
            None if can_be_typed() => Passphrase::typed("New passphrase")?,
            None => bail!(
                "there is no terminal to ask for a new passphrase on; name a file with {flag} FILE"
            ),
        };
        if new.0.is_empty() {
            bail!(
                "the new key is empty, and nothing was changed; give a long passphrase, or a file of random bytes"
            );
        } else if file.is_none() && Passphrase::typed("The same again")?.0 != new.0 {
            bail!("the two passphrases differ, and nothing was changed; try again");
        }
        Ok(new)
    }

    /// The master key, and the first of `slots` that gives it.
    pub fn open<'a>(
        &self,
        slots: impl IntoIterator<Item = &'a KeySlot>,
    ) -> Option<(Key, &'a KeySlot)> {
        slots
            .into_iter()
            .find_map(|slot| Some((slot.open(&self.0)?, slot)))
    }

    pub fn wrap(&self, key: &Key) -> Result<KeySlot> {
        KeySlot::new(key, &self.0, Cost::USUAL, Time::now().seconds)
            .context("there is too little memory to derive a key")
    }
}
