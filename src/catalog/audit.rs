//! Checking the tables against each other, on one view and in bounded memory.
//!
//! Where two tables must hold the same facts, each side adds up hashes of its
//! facts, and the sums must agree.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_bytes::ByteBuf;

use super::scattered::Finder;
use super::span::Span;
use super::tables::{
    Backrefs, Counters, DiskUsage, Extents, Inodes, Layouts, Listings, Names, Orphans, Stripes,
    Symlinks, Table, Worklists, Xattrs,
};
use super::transaction::View;
use super::walk::Walk;
use crate::error::{Error, Result};
use crate::format::rows::{Extent, Inode, ROOT, StripeRecord, Totals, Usage};
use crate::format::wire;
use crate::ids::{Ino, StripeId};

const EXAMPLES: usize = 20;

#[derive(Debug, Default)]
pub struct Problems {
    pub count: u64,
    pub examples: Vec<String>,
    /// The comparisons that failed.
    pub(super) unbalanced: Vec<Balance>,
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

#[derive(Default)]
struct Tally {
    problems: Problems,
    /// By what is being compared. Each must end at zero.
    balances: BTreeMap<Balance, u64>,
    /// The key of the last extent.
    previous: (Ino, u64),
    scattered: Finder,
}

impl Tally {
    fn require(&mut self, holds: bool, problem: impl FnOnce() -> String) {
        self.problems.count += u64::from(!holds);
        if !holds && self.problems.examples.len() < EXAMPLES {
            self.problems.examples.push(problem());
        }
    }

    /// Books `amount` of `fact` on one side of a comparison.
    fn claim(&mut self, what: Balance, fact: impl Serialize, amount: u64) {
        let weight = crate::hash::xxh3_64(&wire::encode(&fact)) | 1;
        let balance = self.balances.entry(what).or_default();
        *balance = balance.wrapping_add(weight.wrapping_mul(amount));
    }

    /// Books it on the other side.
    fn confirm(&mut self, what: Balance, fact: impl Serialize, amount: u64) {
        self.claim(what, fact, amount.wrapping_neg());
    }

    /// The two sums of a [`Usage`], as two facts.
    fn book(&mut self, what: Balance, fact: impl Serialize, usage: Usage, side: fn(u64) -> u64) {
        self.claim(what, (&fact, 0u8), side(usage.stripes));
        self.claim(what, (&fact, 1u8), side(usage.file_bytes));
    }

    fn stripe(&mut self, view: &View, id: StripeId, record: StripeRecord) -> Result<()> {
        self.claim(Balance::LiveBytes, id, record.live.into());
        self.claim(Balance::Totals, "live", record.live.into());
        self.claim(Balance::Totals, "dead", record.dead_bytes());
        for list in record.worklists() {
            self.claim(Balance::Worklists, (list, id), 1);
        }
        let Some(placement) = record.placement else {
            return Ok(());
        };
        let is_sane = view.geometry.stripe(id, &placement).is_ok()
            && (1..=placement.len).contains(&record.live)
            && (placement.owed - placement.member_set()).is_empty();
        self.require(is_sane, || format!("stripe {id} is malformed"));
        let mut usage = Usage::default();
        usage.count(&placement, 1);
        self.book(Balance::Layouts, placement.layout(), usage, |it| it);
        for member in placement.member_set().iter() {
            self.book(Balance::DiskUsage, member, usage, |it| it);
        }
        Ok(())
    }

    fn totals(&mut self, _: &View, (): (), totals: Totals) -> Result<()> {
        self.confirm(Balance::Totals, "live", totals.live_bytes);
        self.confirm(Balance::Totals, "dead", totals.dead_bytes);
        self.confirm(Balance::Totals, "inodes", totals.inodes);
        Ok(())
    }

    fn extent(&mut self, view: &View, (ino, end): (Ino, u64), extent: Extent) -> Result<()> {
        let span @ Span { start, .. } = Span::from_row((ino, end), extent)?;
        self.scattered.see(&view.geometry, Some(span));
        let previous = std::mem::replace(&mut self.previous, (ino, end));
        self.require(previous <= (ino, start), || {
            format!("extents of inode {ino} overlap")
        });
        let inside = Inodes::get(view, &ino)?.is_some_and(|it| end <= it.size || it.trimming);
        self.require(inside, || format!("an extent lies outside inode {ino}"));
        self.confirm(Balance::LiveBytes, extent.stripe, extent.len.into());
        self.confirm(Balance::AllocatedBytes, ino, extent.len.into());
        self.claim(Balance::BackReferences, (extent.stripe, ino, end), 1);
        Ok(())
    }

    fn inode(&mut self, view: &View, ino: Ino, inode: Inode) -> Result<()> {
        // The extents have ended.
        self.scattered.see(&view.geometry, None);
        self.claim(Balance::Totals, "inodes", 1);
        self.claim(Balance::AllocatedBytes, ino, inode.allocated);
        self.claim(Balance::Orphans, ino, inode.is_orphan().into());
        let is_link = inode.kind() == libc::S_IFLNK;
        self.claim(Balance::SymbolicLinks, ino, is_link.into());
        let is_of_one_type = inode.directory.is_some() == (inode.kind() == libc::S_IFDIR);
        self.require(is_of_one_type, || format!("inode {ino} is of two types"));
        let (links, has_parent) = (u64::from(inode.nlink), u64::from(ino != ROOT));
        match inode.directory {
            Some(_) if links == 0 => {}
            Some(place) => {
                self.claim(Balance::LinkCounts, ino, has_parent);
                self.claim(Balance::SubdirectoryCounts, ino, links.wrapping_sub(2));
                self.confirm(Balance::SubdirectoryCounts, place.parent, has_parent);
            }
            None => self.claim(Balance::LinkCounts, ino, links),
        }
        Ok(())
    }

    fn xattr(&mut self, view: &View, (ino, _): (Ino, Vec<u8>), _: ByteBuf) -> Result<()> {
        let owned = Inodes::get(view, &ino)?.is_some();
        self.require(owned, || format!("inode {ino} is gone, but has attributes"));
        Ok(())
    }
}

pub struct Audit {
    walk: Walk<Tally>,
    tally: Tally,
}

impl Audit {
    pub fn new(view: View) -> Audit {
        use Balance as B;
        let mut walk = Walk::<Tally>::new(view);
        macro_rules! confirm {
            ($table:ident, $balance:ident, $key:pat, $value:pat => $fact:expr) => {
                walk.then::<$table>(|tally, _, $key, $value| {
                    tally.confirm(B::$balance, $fact, 1);
                    Ok(())
                })
            };
        }
        confirm!(Worklists, Worklists, key, () => key);
        confirm!(Backrefs, BackReferences, key, () => key);
        confirm!(Names, Names, (dir, name), link => (dir, name, link.ino, link.cookie));
        confirm!(Orphans, Orphans, ino, () => ino);
        confirm!(Symlinks, SymbolicLinks, ino, _ => ino);
        walk.then::<Layouts>(|tally, _, layout, usage| {
            tally.book(B::Layouts, layout, usage, u64::wrapping_neg);
            Ok(())
        });
        walk.then::<DiskUsage>(|tally, _, member, usage| {
            tally.book(B::DiskUsage, member, usage, u64::wrapping_neg);
            Ok(())
        });
        walk.then::<Listings>(|tally, _, (dir, cookie), entry| {
            tally.confirm(B::LinkCounts, entry.ino, 1);
            tally.claim(B::Names, (dir, entry.name, entry.ino, cookie), 1);
            Ok(())
        });
        walk.then::<Counters>(Tally::totals);
        walk.then::<Stripes>(Tally::stripe);
        walk.then::<Extents>(Tally::extent);
        walk.then::<Inodes>(Tally::inode);
        walk.then::<Xattrs>(Tally::xattr);
        Audit {
            walk,
            tally: Tally::default(),
        }
    }

    /// Checks up to `limit` rows. Returns what was found once none is left.
    /// After an error, the audit has to begin again.
    pub fn step(&mut self, limit: usize) -> Result<Option<Problems>> {
        match self.walk.step(&mut self.tally, limit) {
            Err(Error::Corrupt(problem)) => self.tally.require(false, || problem),
            Ok(false) => return Ok(Some(self.conclude())),
            more => drop(more?),
        }
        Ok(None)
    }

    /// The regions of files that the last steps found out of order.
    pub fn take_scattered(&mut self) -> Vec<(Ino, u64)> {
        self.tally.scattered.take_found()
    }

    fn conclude(&mut self) -> Problems {
        let mut tally = std::mem::take(&mut self.tally);
        let balances = std::mem::take(&mut tally.balances).into_iter();
        for (what, _) in balances.filter(|(_, balance)| *balance != 0) {
            tally.require(false, || format!("the {} do not add up", what.name()));
            tally.problems.unbalanced.push(what);
        }
        tally.problems
    }
}
