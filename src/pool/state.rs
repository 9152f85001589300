//! Everything that one lock guards: the tables, and data not yet on a disk.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::atlas::Atlas;
use super::garbage::Garbage;
use super::intake::Intake;
use super::space::{Credit, Underway};
use crate::buf::PAGE;
use crate::code::{Code, CodeSpec};
use crate::disk::DiskSet;
use crate::error::{Error, Result};
use crate::format::journal;
use crate::format::roster::Roster;
use crate::format::rows::{Inode, Placement, Settings};
use crate::ids::{Epoch, Ino, MemberId, Members, PoolId, StripeId};
use crate::meta::Store;
use crate::meta::tables::{Config, Counters, Inodes, Shapes};
use crate::stripe::{self, MAX_STRIPE_BYTES, Stripe};

pub struct State {
    pub pool: PoolId,
    pub epoch: Epoch,
    pub store: Store,
    pub settings: Settings,
    pub roster: Roster,
    /// Why nothing may change, if so.
    pub read_only: Option<String>,
    /// The members that have the last commit.
    pub holders: Members,
    /// The members whose block files may differ from what the tables say.
    pub unswept: Members,
    /// Those of them that the running sweep has covered without a break.
    pub sweeping: Members,
    /// The unswept members that have been away, and may be older copies that lack blocks.
    pub doubted: Members,
    /// The members with files that no table names, which are kept while stripes are lost.
    pub strays: Members,
    /// The version of the store that the last commit made durable.
    pub(super) durable_version: u64,
    pub(super) credit: Credit,
    /// What each member could hold when it last took writes, or was first missed.
    pub(super) budgets: BTreeMap<MemberId, u64>,
    /// The dead bytes and the writable disks when cleaning last wrote in vain.
    pub(super) cleaned_in_vain: Option<(u64, Members)>,
    pub(super) disks: Arc<DiskSet>,
    pub(super) codes: BTreeMap<u32, Arc<Code>>,
    pub(super) intake: Intake,
    pub(super) underway: Underway,
    pub(super) garbage: Garbage,
    pub(super) atlas: Atlas,
}

fn corrupt<T>(what: String) -> Result<T> {
    Err(Error::Corrupt(what))
}

impl State {
    pub(super) fn check_writable(&self) -> Result<()> {
        self.read_only
            .clone()
            .map_or(Ok(()), |reason| Err(Error::ReadOnly(reason)))
    }

    /// Keeps the changes that `change` makes to the tables only if it succeeds.
    pub(super) fn atomically<T>(
        &mut self,
        change: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        let result = change(self);
        self.store.conclude(result.is_ok());
        result
    }

    pub(super) fn needs_sweep(&mut self, members: Members) {
        (self.unswept, self.sweeping) = (self.unswept | members, self.sweeping - members);
    }

    /// Counts on no block of these members until they have been swept.
    pub(super) fn doubt(&mut self, members: Members) {
        self.needs_sweep(members);
        self.doubted = self.doubted | members;
    }

    pub fn is_dirty(&self) -> bool {
        self.store.version() != self.durable_version
    }

    pub fn inode(&self, ino: Ino) -> Result<Inode> {
        self.store
            .get::<Inodes>(&ino)?
            .ok_or(rustix::io::Errno::STALE.into())
    }

    /// The backing directory where a member is, or was last seen.
    pub fn path_of(&self, member: MemberId) -> PathBuf {
        let now = self
            .disks
            .get(member)
            .and_then(|disk| disk.drive())
            .map(|drive| drive.path().to_owned());
        let recorded = || {
            self.roster
                .get(member)
                .map(|member| OsStr::from_bytes(&member.path).into())
        };
        now.or_else(recorded).unwrap_or_default()
    }

    /// The member's own subdirectory there.
    pub(super) fn directory_of(&self, member: MemberId) -> PathBuf {
        self.path_of(member).join(
            self.disks
                .get(member)
                .map_or("".into(), |disk| disk.root.clone())
                .as_ref(),
        )
    }

    /// Reads the settings and the codes from the tables.
    pub(super) fn load_shapes(&mut self) -> Result<()> {
        for (shape, spec) in self.store.all::<Shapes>()? {
            let code = Code::new(&spec).map_err(|error| Error::Corrupt(error.to_string()))?;
            self.codes.entry(shape).or_insert(Arc::new(code));
        }
        let settings = self.store.get_or_default::<Config>(&())?;
        let block_size = settings.block_size as usize;
        self.code(settings.tiny_shape)?;
        if block_size < PAGE || block_size * self.code(settings.shape)?.n() > MAX_STRIPE_BYTES {
            return corrupt(format!("the block size is {block_size}"));
        }
        self.settings = settings;
        Ok(())
    }

    /// Makes `spec` the shape of new stripes. Shape numbers are never used again.
    pub(super) fn adopt_shape(&mut self, spec: &CodeSpec, block_size: u32) -> Result<()> {
        let tiny = CodeSpec::reed_solomon(spec.k(), spec.r());
        let tiny = tiny.map_err(|error| Error::Refused(error.to_string()))?;
        let shape = self.codes.keys().next_back().map_or(0, |last| last + 1);
        self.store.put::<Shapes>(&shape, spec);
        self.store.put::<Shapes>(&(shape + 1), &tiny);
        self.store.put::<Config>(
            &(),
            &Settings {
                block_size,
                shape,
                tiny_shape: shape + 1,
            },
        );
        self.load_shapes()
    }

    pub fn code(&self, shape: u32) -> Result<&Arc<Code>> {
        self.codes
            .get(&shape)
            .map_or_else(|| corrupt(format!("shape {shape} is unknown")), Ok)
    }

    /// The code of new stripes.
    pub fn current_code(&self) -> &Arc<Code> {
        &self.codes[&self.settings.shape]
    }

    /// Whether stripes of `shape` need no reshape. A pool may go back to a code
    /// that it had. Shapes come in pairs: a code, and its stand-in for tiny stripes.
    pub fn is_current(&self, shape: u32) -> bool {
        let code = self.codes.get(&(shape & !1));
        code.is_some_and(|code| code.spec() == self.current_code().spec())
    }

    pub fn block_size(&self) -> usize {
        self.settings.block_size as usize
    }

    /// The data that a full stripe holds.
    pub fn stripe_capacity(&self) -> usize {
        stripe::capacity(self.current_code(), self.block_size())
    }

    pub(super) fn journal_len(&self) -> usize {
        journal::len_for(self.block_size())
    }

    /// The shape for a new stripe of `len` bytes, and the length it is padded to.
    pub(super) fn shape_for(&self, len: usize) -> (u32, usize) {
        let mostly_padding = len < self.current_code().data_sub_blocks() * PAGE / 2;
        let shape = if mostly_padding {
            self.settings.tiny_shape
        } else {
            self.settings.shape
        };
        let code = &self.codes[&shape];
        (shape, stripe::sub_len(code, len) * code.data_sub_blocks())
    }

    pub(super) fn new_stripe_id(&mut self) -> Result<StripeId> {
        let serial = self.store.edit::<Counters, _>(&(), |totals| {
            totals.last_stripe_serial = totals.last_stripe_serial.wrapping_add(1);
            totals.last_stripe_serial
        })?;
        Ok(StripeId::new(self.epoch, serial))
    }

    /// Checks a placement from the tables, and makes it readable.
    pub fn stripe(&self, id: StripeId, placement: &Placement) -> Result<Stripe> {
        let stripe = Stripe {
            pool: self.pool,
            id,
            shape: placement.shape,
            code: self.code(placement.shape)?.clone(),
            len: placement.len as usize,
            members: placement.members.clone(),
            owed: placement.owed,
        };
        let n = stripe.code.n();
        if (stripe.members.len(), placement.member_set().len()) != (n, n)
            || stripe.block_len() != placement.block_len as usize
            || stripe.block_len() * n > MAX_STRIPE_BYTES
        {
            return corrupt(format!("stripe {id} does not match its shape"));
        }
        Ok(stripe)
    }
}
