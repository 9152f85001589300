//! The key slots in the state file of an encrypted pool.

use std::sync::LazyLock;

use super::{edit, payload_of};
use crate::code::CodeRequest;
use crate::crypto::{Cost, Key};
use crate::format::{files, superblock, wire};
use crate::testing;

const PASSPHRASE: &[u8] = b"fuzzed";

static STATE: LazyLock<(Vec<u8>, Key)> = LazyLock::new(|| {
    let (mut machine, _) = testing::create_pool_with(
        Some(PASSPHRASE),
        3,
        64 << 20,
        CodeRequest::new(2, 1),
        16 << 10,
    );
    let mut state = Vec::new();
    (machine.bays[0].volume).rewrite(files::STATES[0], |file| state.clone_from(file));
    (state, machine.key.expect("it is encrypted"))
});

/// Tries `input` as a state, and as changes to a real one. With the key, only the real one may pass.
pub fn keys(input: &[u8]) {
    let ((file, key), real) = (&*STATE, payload_of(&STATE.0).1);
    let header = wire::header(superblock::MAGIC, file).expect("the sample is valid");
    let mut edited = real.clone();
    edit(&mut edited, &input[..input.len().min(12)]);
    for payload in [&edited[..], input] {
        assert_eq!(
            superblock::parse(header, payload, Some(key)).is_some(),
            payload == real
        );
        let lock = superblock::parse(header, payload, None).and_then(|it| it.0.lock);
        // A cost that is within bounds may still take seconds.
        let is_quick = |cost: Cost| !cost.is_bearable() || cost.memory_kib <= 256;
        for slot in lock
            .iter()
            .flat_map(|it| &it.slots)
            .filter(|it| is_quick(it.cost))
        {
            let opened = slot.open(PASSPHRASE);
            assert!(opened.is_none_or(|it| superblock::parse(header, &real, Some(&it)).is_some()));
        }
    }
}
