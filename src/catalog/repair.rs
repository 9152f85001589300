//! Rebuilding the tables that follow from others, after an audit has found them wrong.
//!
//! A table is rebuilt only if a third one agrees with its source. Otherwise the source
//! may be what is wrong, and copying it would hide a loss.
//!
//! The pool goes on changing meanwhile. So a view only shows where to look, and each
//! row is judged again when it is changed. Sums are corrected by what they were off.

use std::collections::BTreeMap;

use super::audit::{Balance, Problems};
use super::columns::{self, ColumnKey, ColumnSums, Columns};
use super::layouts::LayoutCache;
use super::stripes::{self, shift};
use super::tables::{
    Backrefs, Counters, DiskUsage, Extents, Inodes, Layouts, Listings, Names, Orphans, Stripes,
    Table, Worklists,
};
use super::transaction::{Transaction, View};
use super::walk::Walk;
use crate::error::Result;
use crate::format::arranging::ColumnUsage;
use crate::format::rows::{Entry, Inode, Layout, Link, StripeRecord, Totals, Usage};
use crate::ids::{Ino, MemberId, StripeId};

/// A correction, to be run as a change of its own.
pub type Fix = Box<dyn Fn(&mut Transaction) -> Result<()> + Send>;

#[derive(Default)]
struct Findings {
    fixes: Vec<Fix>,
    /// What the sums should be, if they are being rebuilt.
    sums: Option<Sums>,
}

#[derive(Default)]
struct Sums {
    totals: Totals,
    layouts: BTreeMap<Layout, Usage>,
    disks: BTreeMap<MemberId, Usage>,
    columns: BTreeMap<MemberId, ColumnUsage>,
}

impl Findings {
    /// Has the row at `key` made what `derive` says it is, if `view` has another.
    fn check<T: Table<Key: Send, Value: PartialEq>>(
        &mut self,
        view: &View,
        key: T::Key,
        derive: impl Fn(&View, &T::Key) -> Result<Option<T::Value>> + Send + 'static,
    ) -> Result<()> {
        if T::get(view, &key)? != derive(view, &key)? {
            self.fixes.push(Box::new(move |txn| {
                match derive(txn, &key)? {
                    Some(value) => T::put(txn, &key, &value),
                    None => T::remove(txn, &key),
                }
                Ok(())
            }));
        }
        Ok(())
    }

    fn back_reference(&mut self, view: &View, key: (StripeId, Ino, u64), (): ()) -> Result<()> {
        self.check::<Backrefs>(view, key, |view, &(stripe, ino, end)| {
            let extent = Extents::get(view, &(ino, end))?;
            Ok(extent.filter(|extent| extent.stripe == stripe).map(drop))
        })
    }

    fn worklist(&mut self, view: &View, key: (u8, StripeId), (): ()) -> Result<()> {
        self.check::<Worklists>(view, key, |view, (list, id)| {
            let record = Stripes::get_or_default(view, id)?;
            Ok(record.worklists().contains(list).then_some(()))
        })
    }

    fn column(&mut self, view: &View, key: ColumnKey, (): ()) -> Result<()> {
        self.check::<Columns>(view, key, |view, key @ (_, _, (_, id))| {
            let keys = columns::keys(*id, &Stripes::get_or_default(view, id)?);
            Ok(keys.contains(key).then_some(()))
        })
    }

    /// The next mount frees the orphans that this adds.
    fn orphan(&mut self, view: &View, ino: Ino, (): ()) -> Result<()> {
        self.check::<Orphans>(view, ino, |view, ino| {
            Ok(Inodes::get(view, ino)?.filter(Inode::is_orphan).map(drop))
        })
    }

    fn name(&mut self, view: &View, key: (Ino, Vec<u8>), _: Link) -> Result<()> {
        self.check::<Names>(view, key, |view, key| {
            let Some(link) = Names::get(view, key)? else {
                return Ok(None);
            };
            let entry = Listings::get(view, &(key.0, link.cookie))?;
            Ok(entry
                .filter(|it| it.ino == link.ino && it.name == key.1)
                .map(|_| link))
        })
    }

    fn entry(&mut self, view: &View, (dir, cookie): (Ino, u64), entry: Entry) -> Result<()> {
        self.check::<Names>(
            view,
            (dir, entry.name),
            move |view, key| match Listings::get(view, &(dir, cookie))?
                .filter(|it| it.name == key.1)
            {
                Some(Entry { ino, .. }) => Ok(Some(Link { ino, cookie })),
                None => Names::get(view, key),
            },
        )
    }

    fn count_stripe(&mut self, _: &View, _: StripeId, record: StripeRecord) -> Result<()> {
        let sums = self.sums.get_or_insert_default();
        shift(&mut sums.totals.live_bytes, 0, record.live.into());
        shift(&mut sums.totals.dead_bytes, 0, record.dead_bytes());
        shift(&mut sums.totals.spared_bytes, 0, record.spared_bytes());
        if let Some(placement) = &record.placement {
            let usage = sums.layouts.entry(placement.layout()).or_default();
            usage.count(placement, 1);
            for member in placement.member_set().iter() {
                sums.disks.entry(member).or_default().count(placement, 1);
            }
            for (member, usage) in columns::of(placement) {
                let sum = sums.columns.entry(member).or_default();
                (sum.live, sum.len) = (sum.live + usage.live, sum.len + usage.len);
            }
        }
        Ok(())
    }

    fn usages<T>(&mut self, view: &View, mut right: BTreeMap<T::Key, Usage>) -> Result<()>
    where
        T: Table<Key: Ord + Send, Value = Usage>,
    {
        for (key, _) in T::all(view)? {
            right.entry(key).or_default();
        }
        for (key, right) in right {
            let stored = T::get_or_default(view, &key)?;
            self.fixes.push(Box::new(move |txn| {
                txn.view.layouts = LayoutCache::default();
                T::edit(txn, &key, |usage| {
                    shift(&mut usage.stripes, stored.stripes, right.stripes);
                    shift(&mut usage.file_bytes, stored.file_bytes, right.file_bytes);
                })
            }));
        }
        Ok(())
    }

    fn correct_sums(&mut self, view: &View, mut sums: Sums) -> Result<()> {
        let stored = columns::usage(view)?;
        stored
            .keys()
            .for_each(|member| _ = sums.columns.entry(*member).or_default());
        for (member, right) in sums.columns {
            let stored = stored.get(&member).copied().unwrap_or_default();
            self.fixes.push(Box::new(move |txn| {
                ColumnSums::edit(txn, &member, |usage| {
                    shift(&mut usage.live, stored.live, right.live);
                    shift(&mut usage.len, stored.len, right.len);
                })
            }));
        }
        self.usages::<Layouts>(view, sums.layouts)?;
        self.usages::<DiskUsage>(view, sums.disks)?;
        let (stored, right) = (stripes::totals(view)?, sums.totals);
        self.fixes.push(Box::new(move |txn| {
            Counters::edit(txn, &(), |totals| {
                shift(&mut totals.live_bytes, stored.live_bytes, right.live_bytes);
                shift(&mut totals.dead_bytes, stored.dead_bytes, right.dead_bytes);
                shift(
                    &mut totals.spared_bytes,
                    stored.spared_bytes,
                    right.spared_bytes,
                );
                shift(&mut totals.inodes, stored.inodes, right.inodes);
            })
        }));
        Ok(())
    }
}

pub struct Repair {
    walk: Walk<Findings>,
    findings: Findings,
}

impl Repair {
    /// `None` if nothing can be done about `problems`.
    pub fn new(view: View, problems: &Problems) -> Option<Repair> {
        use Balance as B;
        // A malformed row ends the audit of its table, so the balances then mean nothing.
        if problems.count != problems.unbalanced.len() as u64 || view.era.shown.is_some() {
            return None;
        }
        let fails = |balances: &[B]| balances.iter().any(|it| problems.unbalanced.contains(it));
        let (mut walk, mut any) = (Walk::<Findings>::new(view), false);
        let mut can_rebuild = |wrong: &[B], witnesses: &[B]| {
            let can = fails(wrong) && !fails(witnesses);
            any |= can;
            can
        };
        if can_rebuild(&[B::BackReferences], &[B::LiveBytes, B::AllocatedBytes]) {
            walk.then::<Backrefs>(Findings::back_reference);
            walk.then::<Extents>(|findings, view, (ino, end), extent| {
                findings.back_reference(view, (extent.stripe, ino, end), ())
            });
        }
        if can_rebuild(&[B::Worklists], &[B::LiveBytes]) {
            walk.then::<Worklists>(Findings::worklist);
            walk.then::<Columns>(Findings::column);
            walk.then::<Stripes>(|findings, view, id, record| {
                (columns::keys(id, &record).into_iter())
                    .try_for_each(|key| findings.column(view, key, ()))?;
                let mut lists = record.worklists().into_iter();
                lists.try_for_each(|list| findings.worklist(view, (list, id), ()))
            });
        }
        if can_rebuild(
            &[B::Layouts, B::DiskUsage, B::Totals],
            &[B::LiveBytes, B::LinkCounts],
        ) {
            walk.then::<Stripes>(Findings::count_stripe);
            walk.then::<Inodes>(|findings, _, _, _| {
                findings.sums.get_or_insert_default().totals.inodes += 1;
                Ok(())
            });
        }
        if can_rebuild(&[B::Names], &[B::LinkCounts]) {
            walk.then::<Names>(Findings::name);
            walk.then::<Listings>(Findings::entry);
        }
        if can_rebuild(&[B::Orphans], &[B::LinkCounts]) {
            walk.then::<Orphans>(Findings::orphan);
            walk.then::<Inodes>(|findings, view, ino, _| findings.orphan(view, ino, ()));
        }
        any.then(|| Repair {
            walk,
            findings: Findings::default(),
        })
    }

    /// The fixes for up to `limit` more rows, or `None` once none is left.
    /// After an error, it has to begin again with an audit.
    pub fn step(&mut self, limit: usize) -> Result<Option<Vec<Fix>>> {
        if !self.walk.step(&mut self.findings, limit)? {
            let Some(sums) = self.findings.sums.take() else {
                return Ok(None);
            };
            self.findings.correct_sums(self.walk.view(), sums)?;
        }
        Ok(Some(std::mem::take(&mut self.findings.fixes)))
    }
}
