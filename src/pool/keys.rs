//! Adding and removing the passphrases of an encrypted pool.

use super::assembly::Pool;
use super::committer::Flush;
use crate::crypto::KeySlot;
use crate::error::{Result, refuse};
use crate::format::lock::Lock;
use crate::reasons::Refusal;

pub fn slots(pool: &Pool) -> Result<Vec<KeySlot>> {
    let state = pool.replicas().lock();
    Ok(state.key_slots().ok_or(Refusal::NotEncrypted)?.to_vec())
}

fn edit<T>(pool: &Pool, change: impl FnOnce(&mut Vec<KeySlot>) -> Result<T>) -> Result<T> {
    let mut state = pool.replicas().lock();
    let mut slots = state.key_slots().ok_or(Refusal::NotEncrypted)?.to_vec();
    pool.membership().check_writable()?;
    let outcome = change(&mut slots)?;
    state.set_key_slots(slots);
    (pool.committer().commit_with(&mut state, Flush::Changes)).map(|()| outcome)
}

/// Returns the number that it has got.
pub fn add(pool: &Pool, mut slot: KeySlot) -> Result<u8> {
    edit(pool, |slots| {
        if slots.len() >= Lock::MOST_SLOTS {
            refuse!(TooManyKeys);
        }
        // A number comes back as late as it can, so that a repeated `remove` finds nothing.
        let after = slots.last().map_or(0, |it| it.number.wrapping_add(1));
        let mut numbers = (after..=u8::MAX).chain(0..after);
        let number = numbers
            .find(|number| slots.iter().all(|it| it.number != *number))
            .expect("most are free");
        slot.number = number;
        slots.push(slot);
        slots.sort_by_key(|it| it.number);
        Ok(number)
    })
}

/// Refuses unless all that the caller has `seen` are still there, since it may count on any of them.
pub fn remove(pool: &Pool, number: u8, seen: &[KeySlot]) -> Result<()> {
    edit(pool, |slots| {
        let at = slots.iter().position(|it| it.number == number);
        match at {
            _ if !seen.iter().all(|it| slots.contains(it)) => refuse!(KeysChanged),
            None => refuse!(NoSuchKey(number)),
            Some(_) if slots.len() == 1 => refuse!(LastKey),
            Some(at) => slots.remove(at),
        };
        Ok(())
    })
}
