//! How much of each file the disks at hand can supply.
//!
//! It goes by the tables and by which block files are there. No block is read.

use std::collections::HashMap;
use std::io;

use super::choice::Choice;
use super::walk::{Visitor, walk};
use crate::catalog::{Span, stripes};
use crate::disk::Batch;
use crate::error::Result;
use crate::format::block;
use crate::fs::{Attr, Fs};
use crate::ids::{Members, StripeId};
use crate::stripe::{self, Stripe};

const SPANS: usize = 1024;

/// Gets a path, its size, and how many of its bytes are lost or why that is unknown.
type Tell<'a> = &'a mut dyn FnMut(&[u8], u64, Result<u64, String>);

struct Inventory<'a> {
    fs: &'a Fs,
    /// The members that have their block.
    holders: HashMap<StripeId, Members>,
    tell: Tell<'a>,
}

/// Tells of all that is chosen but directories, and of those that cannot be listed.
pub fn list_tree(fs: &Fs, choice: Choice, tell: Tell<'_>) -> io::Result<()> {
    let holders = HashMap::new();
    walk(fs, choice, (), &mut Inventory { fs, holders, tell })
}

impl Inventory<'_> {
    fn holders_of(&mut self, stripe: &Stripe) -> Members {
        *self.holders.entry(stripe.id).or_insert_with(|| {
            let (mut batch, id) = (Batch::default(), stripe.id);
            let members = stripe.members.iter().copied().collect();
            for disk in self.fs.pool().disks().among(members) {
                disk.submit(&mut batch, disk.member, move |dir| {
                    dir.size(&block::file(id))
                });
            }
            let len = block::file_len(stripe.block_len()) as u64;
            let holder = |(member, size): (_, io::Result<_>)| (size.ok()? == len).then_some(member);
            batch.filter_map(holder).collect()
        })
    }

    fn lost_in(&mut self, span: &Span) -> Result<usize> {
        // Bytes that are not sealed lie in the tables.
        let Some(stripe) = self.fs.pool().read(|view| stripes::holding(view, span))? else {
            return Ok(0);
        };
        let holders = self.holders_of(&stripe);
        let usable = Vec::from_iter(stripe.members.iter().map(|it| holders.contains(*it)));
        let is_lost = |sub: usize| {
            !usable[stripe.block_of(sub)] && stripe.code.plan(&[sub], &usable).is_err()
        };
        let (whole, coding, len) = (span.in_stripe(), &stripe.coding, stripe.sub_len());
        let subs = stripe::split(coding.covering(whole.clone()), len).map(|it| it.0);
        let (mut lost, mut counted) = (0, whole.start);
        for sub in subs.filter(|sub| is_lost(*sub)) {
            let hurt = coding.depending_on(sub * len..(sub + 1) * len);
            let hurt = hurt.start.max(counted)..hurt.end.min(whole.end);
            (lost, counted) = (lost + hurt.len(), counted.max(hurt.end));
        }
        Ok(lost)
    }

    fn lost_bytes(&mut self, attr: &Attr) -> Result<u64> {
        let (mut lost, mut left) = (0, 0..attr.inode.size);
        while !left.is_empty() {
            let spans = self.fs.spans(attr.ino, left.clone(), SPANS)?;
            for span in spans.iter().filter_map(|it| it.clip(left.clone())) {
                lost += self.lost_in(&span)? as u64;
            }
            let last = spans.get(SPANS - 1);
            left.start = last.map_or(left.end, |it| it.end().max(left.start + 1));
        }
        Ok(lost)
    }
}

impl Visitor for Inventory<'_> {
    type Dir = ();

    fn visit(&mut self, _: &(), _: &[u8], attr: &Attr, path: &[u8]) -> io::Result<Option<()>> {
        let lost = match attr.inode.kind() {
            libc::S_IFDIR => return Ok(Some(())),
            libc::S_IFREG => self.lost_bytes(attr),
            libc::S_IFLNK => self.fs.readlink(attr.ino).map(|_| 0),
            _ => Ok(0),
        };
        (self.tell)(path, attr.inode.size, lost.map_err(|it| it.to_string()));
        Ok(None)
    }

    fn report(&mut self, path: &[u8], problem: String) {
        (self.tell)(path, 0, Err(problem));
    }
}
