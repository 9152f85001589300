//! Comparing a disk's block files with the tables, after a crash or an absence.
//!
//! Files that nothing refers to become garbage. Blocks that are not there become owed.
//! While stripes are lost no such file is deleted, since it may be all that is left of them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};

use super::pass;
use crate::disk::{Batch, Dir, Disk};
use crate::error::Result;
use crate::format::block::{self, RUN};
use crate::format::files;
use crate::format::rows::Placement;
use crate::ids::{Members, StripeId};
use crate::meta::tables::Stripes;
use crate::pool::{Pool, State, Turn};

#[derive(Default)]
pub struct Sweep {
    /// The directories left to do, each with the first ids of its runs of stripes.
    directories: BTreeMap<String, Vec<StripeId>>,
    /// Files that no table names.
    strays: BTreeMap<StripeId, Members>,
}

fn sweepable(pool: &Pool) -> Members {
    pool.disks.those(Disk::is_sweepable)
}

fn list(dir: &Dir<'_>, directory: &str) -> io::Result<Vec<String>> {
    // A daemon that was killed may have unlinked files that a power cut would bring back.
    match dir.sync_dir(directory).and_then(|()| dir.list(directory)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            dir.size(files::BLOCKS).map(|_| Vec::new())
        }
        result => result,
    }
}

/// Lists `directory` on the members being swept, and deletes half-written blocks in it.
fn listings(pool: &Pool, directory: &str) -> Result<Vec<(Members, Vec<String>)>> {
    let (mut batch, members) = (
        Batch::default(),
        pool.view(|state| Ok(state.sweeping))? & sweepable(pool),
    );
    for disk in members.iter().filter_map(|member| pool.disks.get(member)) {
        let (directory, claim) = (directory.to_owned(), pool.disks.claim.clone());
        disk.submit(&mut batch, disk.clone(), move |dir| {
            let names = list(dir, &directory)?;
            let drafts: Vec<_> = names
                .iter()
                .filter(|name| name.ends_with(block::DRAFT))
                .collect();
            if drafts.is_empty() {
                return Ok(names);
            }
            let _held = claim.hold(dir)?;
            drafts
                .iter()
                .try_for_each(|name| dir.remove(&format!("{directory}/{name}")))?;
            dir.sync_dir(&directory).map(|()| names)
        });
    }
    // A disk that fails drops out, and is swept again when it rejoins.
    let listing = |(disk, names): (std::sync::Arc<Disk>, io::Result<_>)| {
        Some((
            Members::of(disk.member),
            names.inspect_err(|error| disk.write_failed(error)).ok()?,
        ))
    };
    let found: Vec<_> = batch.filter_map(listing).collect();
    let answered = found
        .iter()
        .fold(Members::NONE, |all, (member, _)| all | *member);
    pool.change(|state| {
        state.sweeping = state.sweeping & answered;
        Ok(())
    })?;
    Ok(found)
}

fn run_at(state: &State, first: StripeId) -> Result<Vec<(StripeId, Placement)>> {
    let mut stripes = pass::sealed_from(state, first, RUN as usize)?.0;
    stripes.retain(|(id, _)| id.0 / RUN == first.0 / RUN);
    Ok(stripes)
}

impl Sweep {
    pub fn step(&mut self, pool: &Pool, _turn: &Turn<'_>) -> Result<bool> {
        match self.directories.first_key_value() {
            Some((directory, runs)) => {
                Sweep::compare(pool, directory, runs, &mut self.strays)?;
                self.directories.pop_first();
            }
            None if (pool.view(|state| Ok(state.unswept))? & sweepable(pool)).is_empty() => {
                return self.discard_strays(pool);
            }
            None => self.directories = Sweep::begin(pool)?,
        }
        if self.directories.is_empty() {
            pool.end_sweep()?;
        }
        Ok(true)
    }

    fn discard_strays(&mut self, pool: &Pool) -> Result<bool> {
        if self.strays.is_empty() || pool.view(|state| state.health())?.has_losses {
            return Ok(false);
        }
        pool.change(|state| {
            let strays = std::mem::take(&mut self.strays).into_iter();
            strays.for_each(|(id, members)| state.discard(id, members, 0));
            state.strays = Members::NONE;
            Ok(true)
        })
    }

    fn begin(pool: &Pool) -> Result<BTreeMap<String, Vec<StripeId>>> {
        pool.change(|state| {
            state.sweeping = state.unswept & sweepable(pool);
            Ok(())
        })?;
        let mut directories = BTreeMap::<_, Vec<_>>::new();
        for name in listings(pool, files::BLOCKS)?
            .into_iter()
            .flat_map(|(_, names)| names)
        {
            if name.len() == 2 && u8::from_str_radix(&name, 16).is_ok() {
                directories
                    .entry(format!("{}/{name}", files::BLOCKS))
                    .or_default();
            }
        }
        let mut from = Some(0);
        while let Some(first) = from
            && let Some((id, _)) = pool
                .view(|state| {
                    state
                        .store
                        .scan::<Stripes>(StripeId(first)..=StripeId::MAX, 1)
                })?
                .pop()
        {
            directories
                .entry(block::directory(id))
                .or_default()
                .push(id);
            from = (id.0 / RUN * RUN).checked_add(RUN);
        }
        Ok(directories)
    }

    fn compare(
        pool: &Pool,
        directory: &str,
        runs: &[StripeId],
        strays: &mut BTreeMap<StripeId, Members>,
    ) -> Result<()> {
        // The tables first: a stripe that is sealed after the listing is not missing.
        let mut expected = BTreeMap::new();
        for &first in runs {
            let stripes = pool.view(|state| run_at(state, first))?;
            expected.extend(
                stripes
                    .into_iter()
                    .map(|(id, placement)| (id, (placement.member_set(), placement.owed))),
            );
        }
        for (member, names) in listings(pool, directory)? {
            let parse = |name: &String| {
                u64::from_str_radix(name, 16)
                    .ok()
                    .filter(|_| name.len() == 16)
                    .map(StripeId)
            };
            let found: BTreeSet<StripeId> = names.iter().filter_map(parse).collect();
            pool.change(|state| {
                for &id in &found {
                    if expected
                        .get(&id)
                        .is_none_or(|(members, _)| (member & *members).is_empty())
                    {
                        let holders = strays.entry(id).or_default();
                        (*holders, state.strays) = (*holders | member, state.strays | member);
                    }
                }
                for (&id, (members, owed)) in expected.iter().filter(|(id, _)| !found.contains(id))
                {
                    if !(member & (*members - *owed)).is_empty() {
                        state.edit_placement(id, |placement| {
                            placement.owed = placement.owed | member
                        })?;
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}
