//! The master key under one passphrase. The order of the fields is frozen.

use argon2::{Algorithm, Argon2, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::key::{self, Key};

/// What Argon2id spends on one try.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlot {
    /// What `regenfs key` calls it.
    pub number: u8,
    /// Seconds since 1970.
    pub added: i64,
    pub cost: Cost,
    salt: [u8; 16],
    wrapped: [u8; 32],
    tag: [u8; 16],
}

impl Cost {
    /// The setting of RFC 9106 for machines with little memory.
    pub const USUAL: Cost = Cost {
        memory_kib: 64 << 10,
        passes: 3,
        lanes: 4,
    };
    #[cfg(any(test, feature = "fuzzing"))]
    pub const LEAST: Cost = Cost {
        memory_kib: 8,
        passes: 1,
        lanes: 1,
    };

    /// Whether a disk may ask that of us.
    pub fn is_bearable(self) -> bool {
        self.memory_kib <= 1 << 20 && self.passes <= 8 && self.lanes <= 16
    }

    /// `None` if it is not bearable, or the memory cannot be had.
    fn stretch(self, passphrase: &[u8], salt: &[u8]) -> Option<Zeroizing<[u8; 64]>> {
        if !self.is_bearable() {
            return None;
        }
        let params = Params::new(self.memory_kib, self.passes, self.lanes, None).ok()?;
        let (argon, mut key) = (
            Argon2::new(Algorithm::Argon2id, Version::V0x13, params),
            Zeroizing::new([0; 64]),
        );
        let stretched = argon.hash_password_into(passphrase, salt, &mut key[..]);
        stretched.ok().map(|()| key)
    }
}

impl KeySlot {
    /// `None` if there is not the memory for that `cost`.
    pub fn new(key: &Key, passphrase: &[u8], cost: Cost, added: i64) -> Option<KeySlot> {
        let (salt, mut wrapped) = (key::random(), *key.master());
        let tag = key::siv_seal(&*cost.stretch(passphrase, &salt)?, &[], &mut wrapped);
        Some(KeySlot {
            number: 0,
            added,
            cost,
            salt,
            wrapped,
            tag: tag.to_le_bytes(),
        })
    }

    pub fn open(&self, passphrase: &[u8]) -> Option<Key> {
        let (wrapping, mut master) = (
            self.cost.stretch(passphrase, &self.salt)?,
            Zeroizing::new(self.wrapped),
        );
        key::siv_open(
            &wrapping,
            &[],
            &mut master[..],
            u128::from_le_bytes(self.tag),
        )
        .then(|| Key::new(master, None))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_opens_with_its_passphrase_and_at_no_absurd_cost() {
        let key = Key::random();
        let slot = KeySlot::new(&key, b"right", Cost::LEAST, 0).unwrap();
        assert_eq!(slot.open(b"right").unwrap().master(), key.master());
        assert!(slot.open(b"wrong").is_none() && slot.wrapped != *key.master());
        for (memory_kib, passes, lanes) in [(u32::MAX, 1, 1), (8, u32::MAX, 1), (8, 1, u32::MAX)] {
            let cost = Cost {
                memory_kib,
                passes,
                lanes,
            };
            assert!(KeySlot { cost, ..slot }.open(b"right").is_none());
        }
    }
}
