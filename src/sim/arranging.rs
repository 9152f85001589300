//! Whole files in a schedule, and the tests of them.

use std::collections::BTreeMap;

use super::ops::Op::{self, *};
use super::ops::{Kind, Pick, of_kind};
use super::run::Run;
use super::schedule::Mishap::*;
use super::schedule::Step::{self, *};
use super::schedule::{Rig, Schedule, Shape};
use super::search::{assert_all_pass, seeds, visit_every_crash_point};
use super::{Verdict, must, require};
use crate::catalog::whereabouts::Whereabouts;
use crate::catalog::{FileLayout, Inherited, extents, inodes};
use crate::code::CodeKind::*;
use crate::daemon::choices;
use crate::format::rows::ROOT;
use crate::jobs;
use crate::runtime::Runtime;

impl Run {
    pub fn set_layout(&mut self, dir: Pick, is_whole: bool) -> Verdict {
        let dir = of_kind(&self.model, libc::S_IFDIR, dir).expect("there is a root");
        let layout = if is_whole {
            FileLayout::Whole
        } else {
            FileLayout::Striped
        };
        let change = (FileLayout::SETTING.to_owned(), layout.name().to_owned());
        self.acknowledge(choices::set(&self.daemon().fs, dir, &[change]))
    }

    pub fn arrange(&mut self, steps: u8) -> Verdict {
        self.excuse(self.daemon().jobs.arrange(Some(ROOT)).map(drop))?;
        match self.daemon().jobs.recompress(ROOT) {
            Err(crate::error::Error::Refused(_)) if self.may_be_full() => {}
            result => self.excuse(result.map(drop))?,
        }
        self.step(Work(steps))
    }

    /// On sound disks with room, each file comes to lie as its directory says. Half of the time nobody asks for that.
    pub fn check_layouts(&mut self) -> Verdict {
        let (pool, is_asked) = (self.daemon().pool.clone(), self.rng.bool());
        if self.may_be_full()
            || pool.read(crate::catalog::arranging::state) == Ok(None)
            || pool.catalog().era().shown.is_some()
        {
            return Ok(());
        } else if is_asked {
            must("arranging", self.daemon().jobs.arrange(Some(ROOT)))?;
        }
        let mut waiting = 0;
        // The cleaner may move bytes that wait, and they are then noted again.
        for _ in 0..8 {
            must("a sync", pool.sync())?;
            self.finish_jobs()?;
            waiting = must("status", pool.read(jobs::waiting_bytes))?;
            self.daemon().clock().block_for(super::admin::MINUTE / 2);
        }
        require!(waiting == 0, "{waiting} bytes still wait to be arranged");
        let mut dirs = BTreeMap::<_, Vec<_>>::new();
        (self.model.names.iter())
            .for_each(|((dir, _), ino)| dirs.entry(*ino).or_default().push(*dir));
        for (ino, dirs) in dirs {
            let found = pool.read(|view| {
                let is_cloned = extents::spans(view, ino, 0..u64::MAX, usize::MAX)?
                    .iter()
                    .any(|it| it.is_reference());
                let layouts = dirs
                    .iter()
                    .map(|it| FileLayout::of(view, *it))
                    .collect::<Result<Vec<_>, _>>()?;
                Ok((
                    layouts,
                    Whereabouts::of(view, ino)?,
                    is_cloned,
                    inodes::get(view, ino)?.home,
                ))
            });
            let (
                layouts,
                Whereabouts {
                    striped,
                    in_columns,
                    ..
                },
                is_cloned,
                home,
            ) = must("locate", found)?;
            // Shared bytes lie with one of their files, and only a walk finds a name that its file has forgotten.
            let is_right = match layouts[..] {
                _ if is_cloned || (home.is_none() && !is_asked) => true,
                [FileLayout::Striped] => in_columns.is_empty() || !is_asked,
                _ if layouts.contains(&FileLayout::Striped) => true,
                _ => striped == 0 && in_columns.len() <= 1,
            };
            require!(
                is_right,
                "inode {ino} in {layouts:?} has {striped} bytes striped, and {in_columns:?}"
            );
        }
        Ok(())
    }
}

#[test]
fn seeded_whole_files_survive_faults() {
    assert_all_pass(seeds(100), |seed| {
        [
            Schedule::faulty,
            Schedule::neglected,
            Schedule::with_a_fast_disk,
        ][seed as usize % 3](seed)
        .with_layouts()
    });
}

#[test]
fn a_takeover_starts_again_if_its_rival_has_reused_the_pages() {
    assert_all_pass(3851..3852, |seed| {
        Schedule::with_a_fast_disk(seed).with_layouts()
    });
}

#[test]
fn seeded_operations_on_whole_files() {
    assert_all_pass(seeds(4), |seed| Schedule::busy(seed).with_layouts());
}

fn visit(disks: usize, setup: &[Step], workload: &[Step]) {
    let files: [Op; 4] = [
        Make((0, 2), Kind::Regular),
        Append(0, 30_000),
        Append(1, 20_000),
        Append(2, 9000),
    ];
    let setup = [&files.map(Do)[..], &[SetLayout(0, true), SyncPool], setup].concat();
    let points = visit_every_crash_point(
        &Schedule::of(0, Rig::new(Shape(Rs, 2, 1), disks), &setup),
        workload,
    );
    assert!(points > 20, "only {points} crash points");
}

#[test]
fn every_crash_point_of_arranging() {
    visit(3, &[], &[Arrange(12)]);
}

#[test]
fn every_crash_point_of_tightening_and_a_reshape() {
    visit(
        4,
        &[Arrange(30), Do(Unlink((0, 1)))],
        &[Arrange(6), Reshape(Shape(Rs, 3, 1)), Work(12)],
    );
}

#[test]
fn every_crash_point_of_removing_a_files_disk() {
    visit(4, &[Arrange(30), Suffer(Unplug(0))], &[Remove(0), Work(16)]);
}
