//! POSIX ACLs, as far as a filesystem must understand them: the kernel enforces
//! them, and we keep them in step with the mode.

use rustix::io::Errno;

use crate::error::Result;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u8 = 0x01;
const GROUP: u8 = 0x04;
const MASK: u8 = 0x10;
const OTHER: u8 = 0x20;

/// Entries as in the attribute: tag (16 bits), permissions (16), user or group (32).
pub struct Acl {
    entries: Vec<[u8; 8]>,
    /// The entries that mirror the mode's owner, group and other bits.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Acl, Errno> {
        let (entries, rest) = bytes
            .strip_prefix(&VERSION)
            .ok_or(Errno::INVAL)?
            .as_chunks::<8>();
        let find = |tag| {
            entries
                .iter()
                .position(|entry| entry[..2] == [tag, 0])
                .ok_or(Errno::INVAL)
        };
        let classes = [find(OWNER)?, find(MASK).or(find(GROUP))?, find(OTHER)?];
        if rest.is_empty() {
            Ok(Acl {
                entries: entries.to_vec(),
                classes,
            })
        } else {
            Err(Errno::INVAL)
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&VERSION, self.entries.as_flattened()].concat()
    }

    /// Whether a mode alone says the same.
    pub fn is_trivial(&self) -> bool {
        self.entries.len() == 3
    }

    pub fn permission_bits(&self) -> u32 {
        self.classes.iter().fold(0, |bits, &class| {
            bits << 3 | u32::from(self.entries[class][2] & 7)
        })
    }

    pub fn set_permission_bits(&mut self, mode: u32) {
        for (class, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[class][2] = (mode >> shift & 7) as u8;
        }
    }
}
