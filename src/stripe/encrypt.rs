//! Encrypting a stripe page by page, and opening pages, with parity for those that were altered.

use std::ops::Range;

use bytes::Bytes;

use super::fetch::{Fetcher, Manner, Pieces};
use super::layout::Stripe;
use crate::buf::{Buf, PAGE};
use crate::crypto::{PAGE_PAYLOAD, StripeKey};
use crate::error::{Error, Result};
use crate::ids::Members;

/// The sets of blocks that are tried as the altered ones. It covers any two of 31, or three of 14.
const SUSPECT_SETS: usize = 512;

/// Fills the pages of `out` with `len` packed bytes: those of `source`, or else those at its own start.
pub fn encrypt(key: &StripeKey<'_>, source: Option<&[u8]>, len: usize, out: &mut [u8]) {
    let mut seal = |number: usize| {
        let (from, to) = (
            number * PAGE_PAYLOAD..len.min((number + 1) * PAGE_PAYLOAD),
            number * PAGE,
        );
        match source {
            Some(source) => out[to..][..from.len()].copy_from_slice(&source[from.clone()]),
            None => out.copy_within(from.clone(), to),
        }
        out[to + from.len()..to + PAGE_PAYLOAD].fill(0);
        key.seal(number, &mut out[to..][..PAGE]);
    };
    let pages = 0..len.div_ceil(PAGE_PAYLOAD);
    match source {
        Some(_) => pages.for_each(&mut seal),
        // No page may land on bytes that have yet to move.
        None => pages.rev().for_each(&mut seal),
    }
}

/// Up to `most` of `members`, the smaller sets first.
fn subsets(members: Members, most: usize) -> Vec<Members> {
    let (mut all, mut next) = (vec![Members::NONE], 0);
    while let Some(&set) = all
        .get(next)
        .filter(|it| it.len() < most && all.len() <= SUSPECT_SETS)
    {
        let later = members.iter().filter(|it| Members::of(*it) > set);
        all.extend(later.map(|it| set | Members::of(it)));
        next += 1;
    }
    all.split_off(1)
}

/// For a page that passed its checksum and not its tag. It is read without one set of blocks after
/// another, and those without which it opens are queued for repair.
fn recover(
    fetcher: &Fetcher,
    stripe: &Stripe,
    number: usize,
    mut opens: impl FnMut(&[u8]) -> bool,
) -> Result<()> {
    let (sub, at) = (
        number * PAGE / stripe.sub_len(),
        number * PAGE % stripe.sub_len(),
    );
    let members = Members::from_iter(stripe.members.iter().copied()) - stripe.owed;
    let (own, mut sets) = (
        stripe.members[stripe.block_of(sub)],
        subsets(members, stripe.code.r()),
    );
    sets.sort_by_key(|it| (it.len(), !it.contains(own)));
    let mut opens_without = |set: &Members| {
        let others = Stripe {
            owed: stripe.owed | *set,
            ..stripe.clone()
        };
        let fetched = fetcher.fetch(
            &others,
            &[sub],
            at..at + PAGE,
            Pieces::new(),
            Manner::Urgent,
        );
        fetched.is_ok_and(|it| opens(&it.pieces[&sub]))
    };
    if opens_without(&fetcher.suspects_in(stripe.id)) {
        return Ok(());
    }
    let altered = sets.into_iter().find(opens_without).ok_or_else(|| {
        Error::Unavailable(format!(
            "stripe {} has been altered beyond repair",
            stripe.id
        ))
    })?;
    fetcher.blame(stripe, altered);
    Ok(())
}

/// A range of the `packed` bytes, from `parts`, which are the pages around it.
pub fn decrypt(
    fetcher: &Fetcher,
    (stripe, key): (&Stripe, &StripeKey<'_>),
    packed: Range<usize>,
    parts: &[Bytes],
) -> Result<Bytes> {
    let (first, skip) = (packed.start / PAGE_PAYLOAD, packed.start % PAGE_PAYLOAD);
    let mut out = Buf::new((skip + packed.len()).next_multiple_of(PAGE_PAYLOAD));
    let pages = parts.iter().flat_map(|part| part.chunks(PAGE));
    for ((number, page), payload) in (first..).zip(pages).zip(out.chunks_mut(PAGE_PAYLOAD)) {
        if !key.open(number, page, payload) {
            recover(fetcher, stripe, number, |page| {
                key.open(number, page, payload)
            })?;
        }
    }
    Ok(out.freeze().slice(skip..skip + packed.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_of_suspects_grow_and_are_bounded() {
        let sets = subsets(Members(0b1011), 2);
        assert_eq!(sets, [0b1, 0b10, 0b1000, 0b11, 0b1001, 0b1010].map(Members));
        assert!(subsets(Members::ALL, 8).len() < SUSPECT_SETS + 64);
    }
}
