//! Checking the tables against each other, on a snapshot and in bounded memory.
//!
//! Where two tables must hold the same facts, each side adds up hashes of its
//! facts, and the sums must agree.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::error::{Error, Result};
use crate::format::rows::ROOT;
use crate::format::{block, wire};
use crate::meta::Store;
use crate::meta::tables::{
    Backrefs, Counters, DiskUsage, Extents, Inodes, Layouts, Listings, Names, Orphans, Stripes,
    Symlinks, Table, Worklists, Xattrs,
};
use crate::pool::{Pool, Span, worklists};

const EXAMPLES: usize = 20;

#[derive(Debug, Default)]
pub struct Problems {
    pub count: u64,
    pub examples: Vec<String>,
    /// The comparisons that failed.
    pub unbalanced: Vec<Balance>,
}

/// Facts that two tables must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Balance {
    LiveBytes,
    AllocatedBytes,
    BackReferences,
    Worklists,
    Layouts,
    DiskUsage,
    Totals,
    LinkCounts,
    SubdirectoryCounts,
    Names,
    Orphans,
    SymbolicLinks,
}

impl Balance {
    fn name(self) -> &'static str {
        match self {
            Balance::LiveBytes => "live bytes of stripes",
            Balance::AllocatedBytes => "allocated bytes of files",
            Balance::BackReferences => "back references",
            Balance::Worklists => "worklists",
            Balance::Layouts => "layouts",
            Balance::DiskUsage => "disk usage",
            Balance::Totals => "totals",
            Balance::LinkCounts => "link counts",
            Balance::SubdirectoryCounts => "subdirectory counts",
            Balance::Names => "names",
            Balance::Orphans => "orphans",
            Balance::SymbolicLinks => "symbolic links",
        }
    }
}

struct Audit<'a> {
    pool: &'a Pool,
    store: &'a Store,
    problems: Problems,
    /// By what is being compared. Each must end at zero.
    balances: BTreeMap<Balance, u64>,
}

impl Audit<'_> {
    fn require(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        self.problems.count += u64::from(!holds);
        if !holds && self.problems.examples.len() < EXAMPLES {
            self.problems.examples.push(problem());
        }
    }

    /// Books `amount` of `fact` on one side of a comparison.
    fn claim(&mut self, what: Balance, fact: impl Serialize, amount: u64) {
        let weight = xxhash_rust::xxh3::xxh3_64(&wire::encode(&fact)) | 1;
        let balance = self.balances.entry(what).or_default();
        *balance = balance.wrapping_add(weight.wrapping_mul(amount));
    }

    /// Books it on the other side.
    fn confirm(&mut self, what: Balance, fact: impl Serialize, amount: u64) {
        self.claim(what, fact, amount.wrapping_neg());
    }

    fn each<T: Table>(
        &mut self,
        mut visit: impl FnMut(&mut Self, T::Key, T::Value) -> Result<()>,
    ) -> Result<()> {
        let result = self
            .store
            .each::<T>(|key, value| match self.pool.is_stopping() {
                true => Err(Error::Unavailable("the pool is being unmounted".to_owned())),
                false => visit(self, key, value),
            });
        match result {
            Err(Error::Corrupt(problem)) => {
                self.require(false, || problem);
                Ok(())
            }
            result => result,
        }
    }

    fn stripes(&mut self) -> Result<()> {
        self.each::<Stripes>(|audit, id, record| {
            audit.claim(Balance::LiveBytes, id, record.live.into());
            audit.claim(Balance::Totals, "live", record.live.into());
            worklists(&record)
                .into_iter()
                .for_each(|list| audit.claim(Balance::Worklists, (list, id), 1));
            let Some(placement) = record.placement.clone() else {
                return Ok(());
            };
            let sane = audit
                .pool
                .view(|state| Ok(state.stripe(id, &placement).is_ok()))?;
            let members = placement.member_set();
            audit.require(
                sane && (1..=placement.len).contains(&record.live)
                    && (placement.owed - members).is_empty(),
                || format!("stripe {id} is malformed"),
            );
            audit.claim(Balance::Totals, "dead", record.dead_bytes());
            for (unit, amount) in [
                (0u8, 1),
                (1, block::file_len(placement.block_len as usize) as u64),
            ] {
                audit.claim(
                    Balance::Layouts,
                    ((placement.shape, members, placement.owed), unit),
                    amount,
                );
                members
                    .iter()
                    .for_each(|member| audit.claim(Balance::DiskUsage, (member, unit), amount));
            }
            Ok(())
        })?;
        self.each::<Worklists>(|audit, key, ()| {
            audit.confirm(Balance::Worklists, key, 1);
            Ok(())
        })?;
        self.each::<Layouts>(|audit, key, usage| {
            audit.confirm(Balance::Layouts, (key, 0u8), usage.stripes);
            audit.confirm(Balance::Layouts, (key, 1u8), usage.file_bytes);
            Ok(())
        })?;
        self.each::<DiskUsage>(|audit, member, usage| {
            audit.confirm(Balance::DiskUsage, (member, 0u8), usage.stripes);
            audit.confirm(Balance::DiskUsage, (member, 1u8), usage.file_bytes);
            Ok(())
        })?;
        let totals = self.store.get_or_default::<Counters>(&())?;
        self.confirm(Balance::Totals, "live", totals.live_bytes);
        self.confirm(Balance::Totals, "dead", totals.dead_bytes);
        self.confirm(Balance::Totals, "inodes", totals.inodes);
        Ok(())
    }

    fn extents(&mut self) -> Result<()> {
        let mut previous = (0, 0);
        self.each::<Extents>(|audit, (ino, end), extent| {
            let span = Span::from_row((ino, end), extent)?;
            audit.require(previous <= (ino, span.start), || {
                format!("extents of inode {ino} overlap")
            });
            previous = (ino, end);
            let inside = audit
                .store
                .get::<Inodes>(&ino)?
                .is_some_and(|inode| end <= inode.size || inode.trimming);
            audit.require(inside, || format!("an extent lies outside inode {ino}"));
            audit.confirm(Balance::LiveBytes, extent.stripe, extent.len.into());
            audit.confirm(Balance::AllocatedBytes, ino, extent.len.into());
            audit.claim(Balance::BackReferences, (extent.stripe, ino, end), 1);
            Ok(())
        })?;
        self.each::<Backrefs>(|audit, key, ()| {
            audit.confirm(Balance::BackReferences, key, 1);
            Ok(())
        })
    }

    fn files(&mut self) -> Result<()> {
        self.each::<Inodes>(|audit, ino, inode| {
            audit.claim(Balance::Totals, "inodes", 1);
            audit.claim(Balance::AllocatedBytes, ino, inode.allocated);
            audit.claim(
                Balance::Orphans,
                ino,
                (inode.nlink == 0 || inode.trimming).into(),
            );
            audit.claim(
                Balance::SymbolicLinks,
                ino,
                (inode.kind() == libc::S_IFLNK).into(),
            );
            audit.require(
                inode.directory.is_some() == (inode.kind() == libc::S_IFDIR),
                || format!("inode {ino} is of two types"),
            );
            match inode.directory {
                Some(_) if inode.nlink == 0 => {}
                Some(place) => {
                    audit.claim(Balance::LinkCounts, ino, (ino != ROOT).into());
                    audit.claim(
                        Balance::SubdirectoryCounts,
                        ino,
                        u64::from(inode.nlink).wrapping_sub(2),
                    );
                    audit.confirm(
                        Balance::SubdirectoryCounts,
                        place.parent,
                        (ino != ROOT).into(),
                    );
                }
                None => audit.claim(Balance::LinkCounts, ino, inode.nlink.into()),
            }
            Ok(())
        })?;
        self.each::<Listings>(|audit, (dir, cookie), entry| {
            audit.confirm(Balance::LinkCounts, entry.ino, 1);
            audit.claim(Balance::Names, (dir, entry.name, entry.ino, cookie), 1);
            Ok(())
        })?;
        self.each::<Names>(|audit, (dir, name), link| {
            audit.confirm(Balance::Names, (dir, name, link.ino, link.cookie), 1);
            Ok(())
        })?;
        self.each::<Orphans>(|audit, ino, ()| {
            audit.confirm(Balance::Orphans, ino, 1);
            Ok(())
        })?;
        self.each::<Symlinks>(|audit, ino, _| {
            audit.confirm(Balance::SymbolicLinks, ino, 1);
            Ok(())
        })?;
        self.each::<Xattrs>(|audit, (ino, _), _| {
            let owned = audit.store.get::<Inodes>(&ino)?.is_some();
            audit.require(owned, || format!("inode {ino} is gone, but has attributes"));
            Ok(())
        })
    }
}

pub fn audit(pool: &Pool) -> Result<Problems> {
    let store = pool.view(|state| Ok(state.store.clone()))?;
    let mut audit = Audit {
        pool,
        store: &store,
        problems: Problems::default(),
        balances: BTreeMap::new(),
    };
    audit.stripes()?;
    audit.extents()?;
    audit.files()?;
    for (what, balance) in std::mem::take(&mut audit.balances) {
        audit.require(balance == 0, || {
            format!("the {} do not add up", what.name())
        });
        audit
            .problems
            .unbalanced
            .extend((balance != 0).then_some(what));
    }
    Ok(audit.problems)
}
