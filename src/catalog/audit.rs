//! Checking the tables against each other, on one view and in bounded memory.
//!
//! Where two tables must hold the same facts, each side adds up hashes of its
//! facts, and the sums must agree.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Serialize;
use serde_bytes::ByteBuf;

use super::columns::{self, ColumnSums, Columns};
use super::compression;
use super::scattered::Finder;
use super::span::Span;
use super::tables::{
    Backrefs, Changes, Counters, DiskUsage, Eras, Extents, Inodes, Layouts, Listings, Names,
    Orphans, Pasts, Retained, Shares, SnapshotNames, Snapshots, Stripes, Symlinks, Table,
    Worklists, Xattrs,
};
use super::transaction::View;
use super::walk::Walk;
use super::{pasts, shares};
use crate::error::{Error, Result};
use crate::format::arranging::ColumnUsage;
use crate::format::rows::{Extent, Inode, ROOT, StripeRecord, Totals, Usage};
use crate::format::snapshots::{Share, Snapshot};
use crate::format::wire;
use crate::ids::{Dated, Generation, Ino, MemberId, StripeId};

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
    Shares,
    Changes,
    Snapshots,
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
            Balance::Shares => "references to shared bytes",
            Balance::Changes => "changes since snapshots",
            Balance::Snapshots => "snapshots",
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

    /// Books `amount` for each byte of `range`. It comes to the same however the range is cut up.
    fn claim_range(&mut self, fact: impl Serialize, range: Range<u64>, amount: u64) {
        self.claim(Balance::Shares, (&fact, range.end), amount);
        self.confirm(Balance::Shares, (&fact, range.start), amount);
    }

    /// The two sums of a [`Usage`], as two facts.
    fn book(&mut self, what: Balance, fact: impl Serialize, usage: Usage, side: fn(u64) -> u64) {
        self.claim(what, (&fact, 0u8), side(usage.stripes));
        self.claim(what, (&fact, 1u8), side(usage.file_bytes));
    }

    fn column(&mut self, member: MemberId, usage: ColumnUsage, side: fn(u64) -> u64) {
        self.claim(Balance::DiskUsage, (member, "live"), side(usage.live));
        self.claim(Balance::DiskUsage, (member, "len"), side(usage.len));
    }

    fn stripe(&mut self, view: &View, id: StripeId, record: StripeRecord) -> Result<()> {
        self.claim(Balance::LiveBytes, id, record.live.into());
        self.claim(Balance::Totals, "live", record.live.into());
        self.claim(Balance::Totals, "dead", record.dead_bytes());
        self.claim(Balance::Totals, "spared", record.spared_bytes());
        for list in record.worklists() {
            self.claim(Balance::Worklists, (list, id), 1);
        }
        for key in columns::keys(id, &record) {
            self.claim(Balance::Worklists, key, 1);
        }
        let Some(placement) = record.placement else {
            return Ok(());
        };
        let is_sane = view.geometry.stripe(id, &placement).is_ok()
            && (1..=placement.len).contains(&record.live)
            && (!placement.is_in_columns()
                || columns::of(&placement).map(|it| it.1.live).sum::<u64>()
                    == u64::from(record.live))
            && (placement.owed - placement.member_set()).is_empty();
        self.require(is_sane, || format!("stripe {id} is malformed"));
        if let Some(it) = &placement.compressed {
            let weight = compression::live_weight(view, id, &it.frames);
            self.require(weight == Ok(it.live), || {
                format!("stripe {id} is misweighed")
            });
        }
        for (member, usage) in columns::of(&placement) {
            self.column(member, usage, |it| it);
        }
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
        self.confirm(Balance::Totals, "spared", totals.spared_bytes);
        self.confirm(Balance::Totals, "inodes", totals.inodes);
        Ok(())
    }

    fn extent(&mut self, view: &View, (ino, end): (Ino, u64), extent: Extent) -> Result<()> {
        let span @ Span { start, .. } = Span::from_row((ino, end), extent)?;
        // What only snapshots have is not worth putting in order.
        self.scattered
            .see(&view.geometry, Some(span).filter(|it| !it.is_retired()));
        let previous = std::mem::replace(&mut self.previous, (ino, end));
        self.require(previous <= (ino, start), || {
            format!("extents of inode {ino} overlap")
        });
        self.claim(Balance::BackReferences, (extent.stripe, ino, end), 1);
        let len = extent.len.into();
        if span.is_reference() {
            self.claim_range(
                (extent.stripe, Some(span.is_retired())),
                shares::range_of(&span),
                1,
            );
        } else {
            self.confirm(Balance::LiveBytes, extent.stripe, len);
            self.claim(
                Balance::Snapshots,
                "retained",
                if span.is_retired() { len } else { 0 },
            );
        }
        if let Some(Dated {
            ino: file,
            generation,
        }) = Dated::of(ino)
        {
            let change = (generation, pasts::first_key(Extents::TAG, file));
            self.claim(Balance::Changes, change, (previous.0 != ino).into());
            self.require(extent.birth < generation, || {
                format!("an extent of inode {file} retired too early")
            });
        } else if let Some(id) = shares::of_file(ino) {
            self.claim_range((id, None::<bool>), start..end, 1);
        } else {
            let inside = Inodes::get(view, &ino)?.is_some_and(|it| end <= it.size || it.trimming);
            self.require(inside, || format!("an extent lies outside inode {ino}"));
            self.confirm(Balance::AllocatedBytes, ino, len);
        }
        Ok(())
    }

    fn share(&mut self, _: &View, (id, end): (StripeId, u32), share: Share) -> Result<()> {
        for (side, count) in [
            (None, 1),
            (Some(false), share.live),
            (Some(true), share.retired),
        ] {
            self.claim_range(
                (id, side),
                end.saturating_sub(share.len).into()..end.into(),
                count.wrapping_neg(),
            );
        }
        self.claim(Balance::Snapshots, "retained", shares::retained(&share));
        self.require((share.live, share.retired) != (0, 0), || {
            format!("share {id} has unused bytes")
        });
        Ok(())
    }

    fn snapshot(&mut self, _: &View, generation: Generation, snapshot: Snapshot) -> Result<()> {
        let name = snapshot.identity.name.into_vec();
        let is_named = u64::from(!name.is_empty());
        self.claim(Balance::Snapshots, "count", is_named);
        self.claim(Balance::Snapshots, (name, generation), is_named);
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
    /// Not during a rollback, when the tables of live files disagree.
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
        confirm!(Columns, Worklists, key, () => key);
        confirm!(Backrefs, BackReferences, key, () => key);
        confirm!(Names, Names, (dir, name), link => (dir, name, link.ino, link.cookie));
        confirm!(Orphans, Orphans, ino, () => ino);
        confirm!(Symlinks, SymbolicLinks, ino, _ => ino);
        confirm!(Changes, Changes, key, () => key);
        confirm!(SnapshotNames, Snapshots, name, generation => (name, generation));
        walk.then::<Pasts>(|tally, _, key, _| {
            let (key, generation) = pasts::split_key(&key)?;
            tally.claim(B::Changes, (generation, key), 1);
            Ok(())
        });
        walk.then::<Eras>(|tally, _, (), era| {
            tally.confirm(B::Snapshots, "count", era.count.into());
            Ok(())
        });
        walk.then::<Retained>(|tally, _, (), bytes| {
            tally.confirm(B::Snapshots, "retained", bytes);
            Ok(())
        });
        walk.then::<Snapshots>(Tally::snapshot);
        walk.then::<Shares>(Tally::share);
        walk.then::<Layouts>(|tally, _, layout, usage| {
            tally.book(B::Layouts, layout, usage, u64::wrapping_neg);
            Ok(())
        });
        walk.then::<DiskUsage>(|tally, _, member, usage| {
            tally.book(B::DiskUsage, member, usage, u64::wrapping_neg);
            Ok(())
        });
        walk.then::<ColumnSums>(|tally, _, member, usage| {
            tally.column(member, usage, u64::wrapping_neg);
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
        // In a stream that is half received, some files have no name yet.
        if self.walk.view().era.shown.is_some() {
            tally.balances.remove(&Balance::LinkCounts);
            tally.balances.remove(&Balance::SubdirectoryCounts);
        }
        let balances = std::mem::take(&mut tally.balances).into_iter();
        for (what, _) in balances.filter(|(_, balance)| *balance != 0) {
            tally.require(false, || format!("the {} do not add up", what.name()));
            tally.problems.unbalanced.push(what);
        }
        tally.problems
    }
}
