//! Unlocking encrypted pools, for one command.

use std::cell::OnceCell;
use std::path::PathBuf;

use anyhow::{Result, bail};

use super::found::Found;
use super::passphrase::{self, Passphrase};
use crate::crypto::{Key, KeySlot};
use crate::error::Error;
use crate::ids::PoolId;
use crate::reasons::Refusal;
use crate::{replica, text};

const TRIES: usize = 3;

/// Whom to ask for a passphrase that no file has.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Asking {
    /// Not even systemd's credentials are looked at.
    #[default]
    Nobody,
    Terminal,
    /// Without a terminal, systemd's password agents.
    TerminalOrAgent,
}

#[derive(Default)]
pub struct Keyring {
    file: Option<PathBuf>,
    asking: Asking,
    known: OnceCell<(PoolId, Key)>,
}

impl Keyring {
    pub fn new(file: Option<PathBuf>, asking: Asking) -> Keyring {
        let known = OnceCell::new();
        Keyring {
            file,
            asking,
            known,
        }
    }

    /// The key of that pool, if it has been unlocked.
    pub fn known(&self, pool: PoolId) -> Option<Key> {
        let known = self.known.get().filter(|it| it.0 == pool);
        known.map(|it| it.1.clone())
    }

    /// Offers passphrases for the pool of that `name` to `open`, until it takes one.
    pub fn ask<T>(&self, name: &str, open: impl Fn(&Passphrase) -> Result<Option<T>>) -> Result<T> {
        let credential = || passphrase::credential(name).filter(|_| self.asking != Asking::Nobody);
        if let Some(file) = self.file.clone().or_else(credential) {
            let Some(opened) = open(&Passphrase::in_file(&file)?)? else {
                bail!(
                    "wrong key: {} holds no key of the pool {name}, and nothing was changed; name the file with its passphrase",
                    text::path(&file)
                );
            };
            return Ok(opened);
        }
        for tried in 0..TRIES {
            let again = if tried > 0 { "Wrong passphrase. " } else { "" };
            let prompt = format!("{again}Passphrase of the pool {name}");
            let given = match self.asking {
                Asking::Nobody => None,
                _ if passphrase::can_be_typed() => Some(Passphrase::typed(&prompt)?),
                Asking::Terminal => None,
                Asking::TerminalOrAgent => {
                    Passphrase::from_agent(&prompt, &format!("regenfs:{name}"))?
                }
            };
            match given {
                Some(given) if let Some(opened) = open(&given)? => return Ok(opened),
                Some(_) => {}
                None if tried == 0 => {
                    return Err(Error::from(Refusal::KeyNeeded(name.to_owned())).into());
                }
                None => break,
            }
        }
        bail!(
            "wrong key: that is no passphrase of the pool {name}, and nothing was changed; try again"
        )
    }

    /// The key of an encrypted pool, or `None` for any other. It writes nothing.
    pub fn unlock(&self, found: &Found) -> Result<Option<Key>> {
        if let Some(key) = self.known(found.id) {
            return Ok(Some(key));
        }
        let states = replica::superblocks(&found.backings, found.id, None);
        let locks = Vec::from_iter(states.iter().filter_map(|it| it.lock.as_ref()));
        let Some(newest) = locks.first() else {
            // Otherwise, whoever has the disks could swap the pool for one that they can read.
            if self.file.is_some() && !states.is_empty() {
                bail!(
                    "a key file was given, but the pool is not encrypted; if that is as it should be, leave the key file out"
                );
            }
            return Ok(None);
        };
        // The newest state may be damaged or forged, which only the key can show.
        let mut slots = Vec::<&KeySlot>::new();
        for slot in locks.iter().flat_map(|it| &it.slots) {
            slots.extend((!slots.contains(&slot)).then_some(slot));
        }
        let key = self.ask(&newest.name, |passphrase| {
            let mut removed = false;
            for &slot in &slots {
                let Some((key, _)) = passphrase.open([slot]) else { continue };
                let is_current = newest.slots.contains(slot) || {
                    let genuine = replica::superblocks(&found.backings, found.id, Some(&key));
                    let lock = genuine.first().and_then(|it| it.lock.as_ref());
                    lock.is_some_and(|it| it.slots.contains(slot))
                };
                if is_current {
                    return Ok(Some(key));
                }
                removed = true;
            }
            if removed {
                bail!("wrong key: that one has been removed from the pool {}; give one of its present keys", newest.name);
            }
            Ok(None)
        })?;
        self.known.get_or_init(|| (found.id, key.clone()));
        Ok(Some(key))
    }
}
