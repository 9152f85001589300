//! Rebuilding the tables that follow from others, after an audit has found them wrong.
//!
//! A table is rebuilt only if a third one agrees with its source. Otherwise the source
//! may be what is wrong, and copying it would hide a loss.
//!
//! The pool goes on changing meanwhile. So a snapshot only shows where to look, and each
//! row is judged again when it is changed. Sums are corrected by what they were off.

use std::collections::BTreeMap;

use super::audit::{Balance, Problems};
use crate::error::Result;
use crate::format::block;
use crate::format::rows::{Link, Totals, Usage};
use crate::meta::Store;
use crate::meta::tables::{
    Backrefs, Counters, DiskUsage, Extents, Inodes, Layouts, Listings, Names, Orphans, Stripes,
    Table, Worklists,
};
use crate::pool::{Pool, worklists};

/// Makes the row at `key` what `derive` says it is, if the snapshot has another.
fn correct<T: Table<Value: PartialEq>>(
    pool: &Pool,
    snapshot: &Store,
    key: &T::Key,
    derive: impl Fn(&Store) -> Result<Option<T::Value>>,
) -> Result<()> {
    if snapshot.get::<T>(key)? == derive(snapshot)? {
        return Ok(());
    }
    pool.change(|state| {
        match derive(&state.store)? {
            Some(value) => state.store.put::<T>(key, &value),
            None => state.store.remove::<T>(key),
        }
        Ok(())
    })
}

fn back_references(pool: &Pool, snapshot: &Store) -> Result<()> {
    let check = |key @ (stripe, ino, end)| {
        correct::<Backrefs>(pool, snapshot, &key, |store| {
            let extent = store.get::<Extents>(&(ino, end))?;
            Ok(extent.filter(|extent| extent.stripe == stripe).map(drop))
        })
    };
    snapshot.each::<Extents>(|(ino, end), extent| check((extent.stripe, ino, end)))?;
    snapshot.each::<Backrefs>(|key, ()| check(key))
}

fn lists(pool: &Pool, snapshot: &Store) -> Result<()> {
    let check = |key @ (list, id)| {
        correct::<Worklists>(pool, snapshot, &key, |store| {
            let record = store.get_or_default::<Stripes>(&id)?;
            Ok(worklists(&record).contains(&list).then_some(()))
        })
    };
    snapshot.each::<Stripes>(|id, record| {
        (worklists(&record).into_iter()).try_for_each(|list| check((list, id)))
    })?;
    snapshot.each::<Worklists>(|key, ()| check(key))
}

fn names(pool: &Pool, snapshot: &Store) -> Result<()> {
    snapshot.each::<Names>(|key, _| {
        correct::<Names>(pool, snapshot, &key, |store| {
            let Some(link) = store.get::<Names>(&key)? else {
                return Ok(None);
            };
            let entry = store.get::<Listings>(&(key.0, link.cookie))?;
            Ok(entry
                .filter(|it| it.ino == link.ino && it.name == key.1)
                .map(|_| link))
        })
    })?;
    snapshot.each::<Listings>(|(dir, cookie), entry| {
        let key = (dir, entry.name);
        correct::<Names>(pool, snapshot, &key, |store| {
            match store
                .get::<Listings>(&(dir, cookie))?
                .filter(|it| it.name == key.1)
            {
                Some(entry) => Ok(Some(Link {
                    ino: entry.ino,
                    cookie,
                })),
                None => store.get::<Names>(&key),
            }
        })
    })
}

/// Adds the files that should be orphans. The next mount frees them.
fn orphans(pool: &Pool, snapshot: &Store) -> Result<()> {
    let check = |ino| {
        correct::<Orphans>(pool, snapshot, &ino, |store| {
            let inode = store.get::<Inodes>(&ino)?;
            Ok(inode.filter(|it| it.nlink == 0 || it.trimming).map(drop))
        })
    };
    snapshot.each::<Inodes>(|ino, _| check(ino))?;
    snapshot.each::<Orphans>(|ino, ()| check(ino))
}

/// Corrects a sum that was `stored` when it should have been `right`.
fn shift(sum: &mut u64, stored: u64, right: u64) {
    *sum = sum.saturating_add(right).saturating_sub(stored);
}

fn usages<T>(pool: &Pool, snapshot: &Store, mut right: BTreeMap<T::Key, Usage>) -> Result<()>
where
    T: Table<Key: Ord, Value = Usage>,
{
    for (key, _) in snapshot.all::<T>()? {
        right.entry(key).or_default();
    }
    right.into_iter().try_for_each(|(key, right)| {
        let stored = snapshot.get_or_default::<T>(&key)?;
        pool.change(|state| {
            state.store.edit::<T, _>(&key, |usage| {
                shift(&mut usage.stripes, stored.stripes, right.stripes);
                shift(&mut usage.file_bytes, stored.file_bytes, right.file_bytes);
            })
        })
    })
}

fn sums(pool: &Pool, snapshot: &Store) -> Result<()> {
    let (mut layouts, mut disks, mut right) = (BTreeMap::new(), BTreeMap::new(), Totals::default());
    snapshot.each::<Stripes>(|_, record| {
        shift(&mut right.live_bytes, 0, record.live.into());
        shift(&mut right.dead_bytes, 0, record.dead_bytes());
        if let Some(placement) = record.placement {
            let count = |usage: &mut Usage| {
                usage.stripes += 1;
                shift(
                    &mut usage.file_bytes,
                    0,
                    block::file_len(placement.block_len as usize) as u64,
                );
            };
            let members = placement.member_set();
            count(
                layouts
                    .entry((placement.shape, members, placement.owed))
                    .or_default(),
            );
            members
                .iter()
                .for_each(|member| count(disks.entry(member).or_default()));
        }
        Ok(())
    })?;
    snapshot.each::<Inodes>(|_, _| {
        right.inodes += 1;
        Ok(())
    })?;
    usages::<Layouts>(pool, snapshot, layouts)?;
    usages::<DiskUsage>(pool, snapshot, disks)?;
    let stored = snapshot.get_or_default::<Counters>(&())?;
    pool.change(|state| {
        state.store.edit::<Counters, _>(&(), |totals| {
            shift(&mut totals.live_bytes, stored.live_bytes, right.live_bytes);
            shift(&mut totals.dead_bytes, stored.dead_bytes, right.dead_bytes);
            shift(&mut totals.inodes, stored.inodes, right.inodes);
        })
    })
}

type Rebuild = fn(&Pool, &Store) -> Result<()>;

/// Returns whether anything was rebuilt.
pub fn rebuild(pool: &Pool, problems: &Problems) -> Result<bool> {
    use Balance as B;
    // What is wrong, what must be right, and the remedy.
    let remedies: [(&[Balance], &[Balance], Rebuild); 5] = [
        (
            &[B::BackReferences],
            &[B::LiveBytes, B::AllocatedBytes],
            back_references,
        ),
        (&[B::Worklists], &[B::LiveBytes], lists),
        (
            &[B::Layouts, B::DiskUsage, B::Totals],
            &[B::LiveBytes, B::LinkCounts],
            sums,
        ),
        (&[B::Names], &[B::LinkCounts], names),
        (&[B::Orphans], &[B::LinkCounts], orphans),
    ];
    // A malformed row ends the audit of its table, so the balances then mean nothing.
    if problems.count != problems.unbalanced.len() as u64 {
        return Ok(false);
    }
    let fails = |balances: &[Balance]| balances.iter().any(|it| problems.unbalanced.contains(it));
    let mut rebuilt = false;
    for (wrong, witnesses, remedy) in remedies {
        if fails(wrong) && !fails(witnesses) {
            remedy(pool, &pool.view(|state| Ok(state.store.clone()))?)?;
            rebuilt = true;
        }
    }
    Ok(rebuilt)
}
