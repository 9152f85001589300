//! A checkpoint for disks that have no room for new pages beside the old ones.
//!
//! Checkpoints are kept small enough to fit. But another program can take the room, and an
//! earlier release may have left a journal that is too much for it. Then the pages are
//! overwritten where they lie, on one disk after another. At any moment all disks but one
//! hold the old state or the new one whole, and that one is marked as unverified.

use std::cmp::Reverse;
use std::io;
use std::sync::Arc;

use super::Pool;
use super::commit::Log;
use crate::buf::PAGE;
use crate::disk::Disk;
use crate::error::{Error, Result};
use crate::format::files;
use crate::format::journal::Rows;
use crate::format::page_table::PageTable;
use crate::format::superblock::Superblock;
use crate::ids::Members;
use crate::meta::{Base, Target};

impl Pool {
    /// Returns the members that have the new state, and its hash.
    pub(super) fn checkpoint_in_place(
        &self,
        log: &mut Log,
        head: &Superblock,
        members: Members,
        changes: &Rows,
    ) -> Result<(Members, u64)> {
        log::warn!(
            "the disks are too full for a checkpoint, so the metadata is rewritten in place"
        );
        let mut disks: Vec<_> = members.iter().filter_map(|it| self.disks.get(it)).collect();
        disks.iter().for_each(|disk| disk.drop_out());
        let (mut done, old) = (Members::NONE, self.lock()?.store.base().image.clone());
        // Garbage is not unlinked from a disk that is out.
        self.lock()?.needs_sweep(members);
        // Disks with a whole copy go last. One that an earlier try has torn goes first.
        let is_whole = |disk: &&Arc<Disk>| Pool::pages_lacking(disk, &old).is_empty();
        let whole: Members = disks.iter().filter(is_whole).map(|it| it.member).collect();
        disks.sort_by_cached_key(|disk| {
            let is_marked = matches!(
                disk.run(|dir| dir.size_if_any(files::UNVERIFIED)),
                Ok(Some(_))
            );
            let room = disk.space().map_or(0, |space| space.free_bytes) + disk.reserve_bytes();
            (whole.contains(disk.member), !is_marked, Reverse(room))
        });
        if whole.is_empty() && !changes.is_empty() {
            return Ok((done, 0));
        }
        log.unverified = log.unverified | members;

        let base = self.rewrite_on(&disks[0], old, changes, head);
        let base = base.inspect_err(|error| log::error!("{error}"));
        let Ok(image) = base.as_ref().map(|base| base.image.clone()) else {
            return Ok((done, 0));
        };
        let ((write, hash), mut base) = (self.state_writer(log, head, &image), base.ok());
        for disk in &disks {
            let published = self
                .overwrite(disk, &image)
                .and_then(|()| self.disks.write_one(disk, write.clone()));
            if let Err(error) = published {
                disk.write_failed(&error);
                // The next disk would be a second one without a whole state.
                break;
            }
            disk.set_writable();
            done.insert(disk.member);
            match base.take() {
                Some(base) => self.install(log, base, vec![disk.member]),
                None => self.mirror.set_holders(head.roster.in_order(done)),
            }
        }
        log.note_states(done);
        Ok((done, hash))
    }

    /// Marks a disk's pages as not to be trusted, and cuts off what lies past `image`.
    fn give_up_pages(&self, disk: &Arc<Disk>, image: &PageTable) -> io::Result<()> {
        let len = image.file_len();
        self.disks.write_one(disk, move |_, dir| {
            dir.mark(files::UNVERIFIED)?;
            if dir.size(files::PAGES)? > len {
                dir.allocate(files::PAGES, len)?;
            }
            dir.sync(files::PAGES)
        })
    }

    /// Applies `changes` on one disk, a few at a time, so that each lot reuses what the last freed.
    fn rewrite_on(
        &self,
        disk: &Arc<Disk>,
        old: Arc<PageTable>,
        changes: &Rows,
        head: &Superblock,
    ) -> Result<Base> {
        let lot = (self.lock()?.least_checkpoint_room() as usize / PAGE / 2).max(1);
        let given_up = self.give_up_pages(disk, &old);
        given_up.map_err(|error| Error::Unavailable(format!("{}: {error}", disk.name())))?;
        let (mut base, mut rows) = (Base::open(&self.mirror, old.clone())?, changes.iter());
        let rewritten = loop {
            self.mirror.protect_only(&base.image);
            let (lot, born) = (rows.by_ref().take(lot), head.history.checkpoint as u32);
            match base.apply(lot, &Default::default(), born, Target::Only(disk)) {
                Ok(next) if rows.len() > 0 => base = next,
                last => break last,
            }
        };
        // Until a disk has published the new state, the old one is the pool's.
        self.mirror.protect(&old);
        rewritten
    }

    /// Makes all pages of `image` durable on `disk`.
    fn overwrite(&self, disk: &Arc<Disk>, image: &PageTable) -> io::Result<()> {
        self.give_up_pages(disk, image)?;
        self.mirror
            .copy_to(disk, Pool::pages_lacking(disk, image))?;
        let reserve_len = self.state.lock().reserve_len();
        self.disks.write_one(disk, move |_, dir| {
            dir.sync(files::PAGES)?;
            dir.refill_reserve(reserve_len)
        })
    }
}
