//! A pool's master key, and the keys that HKDF-SHA-256 derives from it.
//!
//! Metadata uses AES-256-SIV, which takes no nonce: a crash or a fork may write any place, checkpoint
//! number or sequence number again. Each seal of a stripe draws a salt, and so has its own key for
//! AES-256-GCM, under which the pages are numbered.

use std::sync::Arc;

use aes_siv::KeyInit;
use aes_siv::siv::Aes256Siv;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use ring::hkdf::{self, HKDF_SHA256, Prk};
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::Zeroizing;

use crate::buf::PAGE;
use crate::ids::StripeId;

pub const TAG_LEN: usize = 16;
/// The data in a page of an encrypted stripe. Its tag follows.
pub const PAGE_PAYLOAD: usize = PAGE - TAG_LEN;

/// Is told of each encryption: what names its key, its nonce, and its outcome.
type Witness = Arc<dyn Fn(&[u8], u128, &[u8]) + Send + Sync>;

#[derive(Clone)]
pub struct Key(Arc<Secrets>);

struct Secrets {
    master: Zeroizing<[u8; 32]>,
    root: Prk,
    metadata: Zeroizing<[u8; 64]>,
    witness: Option<Witness>,
}

/// What a piece of metadata is, so that none can pass for another. The numbers are disk format.
#[derive(Clone, Copy)]
pub enum Purpose {
    Page = 1,
    Record = 2,
    State = 3,
}

pub struct StripeKey<'a> {
    key: LessSafeKey,
    bytes: Zeroizing<[u8; 32]>,
    witness: Option<&'a Witness>,
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    (SystemRandom::new().fill(&mut bytes)).expect("the system has random bytes");
    bytes
}

fn derive<const N: usize>(root: &Prk, info: &[&[u8]]) -> Zeroizing<[u8; N]> {
    struct Len(usize);
    impl hkdf::KeyType for Len {
        fn len(&self) -> usize {
            self.0
        }
    }
    let mut bytes = Zeroizing::new([0; N]);
    let derived = root.expand(info, Len(N));
    (derived.and_then(|it| it.fill(&mut bytes[..]))).expect("a key is short enough");
    bytes
}

/// AES-256-SIV, in place. Returns the tag.
pub(super) fn siv_seal(key: &[u8; 64], context: &[&[u8]], data: &mut [u8]) -> u128 {
    let tag = Aes256Siv::new(key.into()).encrypt_inout_detached(context, data.into());
    u128::from_le_bytes(tag.expect("the context has few parts").into())
}

pub(super) fn siv_open(key: &[u8; 64], context: &[&[u8]], data: &mut [u8], tag: u128) -> bool {
    let (mut cipher, tag) = (Aes256Siv::new(key.into()), tag.to_le_bytes().into());
    (cipher.decrypt_inout_detached(context, data.into(), &tag)).is_ok()
}

impl Key {
    pub fn random() -> Key {
        Key::new(Zeroizing::new(random()), None)
    }

    pub(super) fn new(master: Zeroizing<[u8; 32]>, witness: Option<Witness>) -> Key {
        let root = hkdf::Salt::new(HKDF_SHA256, b"regenfs").extract(&master[..]);
        Key(Arc::new(Secrets {
            metadata: derive(&root, &[b"metadata"]),
            master,
            root,
            witness,
        }))
    }

    #[cfg(test)]
    pub fn watched_by(&self, witness: Witness) -> Key {
        Key::new(self.0.master.clone(), Some(witness))
    }

    pub(super) fn master(&self) -> &[u8; 32] {
        &self.0.master
    }

    /// Encrypts metadata in place. The tag that it returns also covers `context`.
    pub fn seal(&self, purpose: Purpose, context: &[u8], data: &mut [u8]) -> u128 {
        let tag = siv_seal(&self.0.metadata, &[&[purpose as u8], context], data);
        (self.0.witness.iter()).for_each(|tell| tell(&self.0.metadata[..], tag, data));
        tag
    }

    /// Decrypts it in place, and returns whether it is genuine.
    #[must_use]
    pub fn open(&self, purpose: Purpose, context: &[u8], data: &mut [u8], tag: u128) -> bool {
        siv_open(&self.0.metadata, &[&[purpose as u8], context], data, tag)
    }

    pub fn for_stripe(&self, id: StripeId, salt: u128) -> StripeKey<'_> {
        let info = [b"stripe", &id.0.to_le_bytes()[..], &salt.to_le_bytes()];
        let bytes = derive(&self.0.root, &info);
        let key = UnboundKey::new(&AES_256_GCM, &bytes[..]).expect("it has 256 bits");
        StripeKey {
            key: LessSafeKey::new(key),
            bytes,
            witness: self.0.witness.as_ref(),
        }
    }
}

impl std::fmt::Debug for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Key")
    }
}

fn nonce(page: usize) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&(page as u64).to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl StripeKey<'_> {
    /// Encrypts the payload of the page with that `number`, and puts the tag behind it.
    pub fn seal(&self, number: usize, page: &mut [u8]) {
        let ((payload, end), nonce) = (page.split_at_mut(PAGE_PAYLOAD), nonce(number));
        let used = (nonce.as_ref().iter()).fold(0, |all, byte| all << 8 | u128::from(*byte));
        let tag = (self.key).seal_in_place_separate_tag(nonce, Aad::empty(), payload);
        end.copy_from_slice(tag.expect("a page is short enough").as_ref());
        (self.witness).inspect(|tell| tell(&self.bytes[..], used, page));
    }

    /// Decrypts `page` into `payload`, and returns whether it is genuine.
    #[must_use]
    pub fn open(&self, number: usize, page: &[u8], payload: &mut [u8]) -> bool {
        payload.copy_from_slice(&page[..PAGE_PAYLOAD]);
        Tag::try_from(&page[PAGE_PAYLOAD..]).is_ok_and(|tag| {
            (self.key)
                .open_in_place_separate_tag(nonce(number), Aad::empty(), tag, payload, 0..)
                .is_ok()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_opens_only_unchanged_and_in_its_own_place() {
        let (key, mut page, mut payload) = (Key::random(), [7; PAGE], [0; PAGE_PAYLOAD]);
        key.for_stripe(StripeId(1), 2).seal(3, &mut page);
        let mut opens = |key: &Key, (id, salt, number), page: &[u8]| {
            (key.for_stripe(StripeId(id), salt)).open(number, page, &mut payload)
                && payload == [7; PAGE_PAYLOAD]
        };
        assert!(opens(&key, (1, 2, 3), &page) && !opens(&Key::random(), (1, 2, 3), &page));
        for elsewhere in [(0, 2, 3), (1, 0, 3), (1, 2, 0)] {
            assert!(!opens(&key, elsewhere, &page));
        }
        for at in [0, PAGE_PAYLOAD - 1, PAGE - 1] {
            let mut altered = page;
            altered[at] ^= 1;
            assert!(!opens(&key, (1, 2, 3), &altered));
        }
    }

    #[test]
    fn metadata_opens_only_for_its_purpose_and_in_its_context() {
        let (key, mut sealed) = (Key::random(), *b"a name");
        let tag = key.seal(Purpose::Page, b"here", &mut sealed);
        let open = |purpose, context: &[u8], mut data: [u8; 6]| {
            key.open(purpose, context, &mut data, tag).then_some(data)
        };
        assert_eq!(open(Purpose::Page, b"here", sealed), Some(*b"a name"));
        assert_eq!(open(Purpose::Record, b"here", sealed), None);
        assert_eq!(open(Purpose::Page, b"there", sealed), None);
        assert_eq!(open(Purpose::Page, b"here", *b"a name"), None);
    }
}
