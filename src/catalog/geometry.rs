//! The pool's block size and codes, and the sizes that follow from them.
//!
//! A *shape* is the number of a code and a block size.
//! Shapes come in pairs: a code, and Reed-Solomon of the
//! same k and r for stripes that the code would mostly pad. No number is used twice.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::tables::{Config, Shapes, Table, tables};
use crate::buf::PAGE;
use crate::code::{Code, CodeSpec};
use crate::crypto::Key;
use crate::db;
use crate::error::{Error, Result};
use crate::format::rows::{Placement, Settings};
use crate::format::{block, journal};
use crate::ids::{Epoch, Members, PoolId, StripeId};
use crate::memory::Budget;
use crate::reasons::Refusal;
use crate::stripe::{self, Coding, MAX_STRIPE_BYTES, Stripe};

tables! {
    /// Of the shapes from before the last change of the block size.
    32 EarlierBlockSizes: u32 => u32;
    /// It is there once any directory has had compression.
    45 Compresses: () => ();
}

pub struct Geometry {
    pool: PoolId,
    epoch: Epoch,
    memory: Budget,
    key: Option<Key>,
    compresses: bool,
    settings: Settings,
    codes: BTreeMap<u32, Arc<Code>>,
    earlier_block_sizes: BTreeMap<u32, u32>,
    stripe_capacity: usize,
}

/// While a stripe is sealed. If it `is_transformed`, its data is held beside what is stored.
fn blocks_in_memory(code: &Code, is_transformed: bool) -> usize {
    code.n() + usize::from(is_transformed) * code.k()
}

fn unknown(shape: u32) -> Error {
    Error::Corrupt(format!("shape {shape} is unknown"))
}

pub(super) fn put_shape(
    rows: &mut db::View,
    shape: u32,
    spec: &CodeSpec,
    block_size: u32,
) -> Result<()> {
    let tiny = CodeSpec::reed_solomon(spec.k(), spec.r());
    let tiny = tiny.map_err(|error| Refusal::NoSuchCode(error.to_string()))?;
    let tiny_shape = shape + 1;
    Shapes::put(rows, &shape, spec);
    Shapes::put(rows, &tiny_shape, &tiny);
    Config::put(
        rows,
        &(),
        &Settings {
            block_size,
            shape,
            tiny_shape,
        },
    );
    Ok(())
}

impl Geometry {
    pub(super) fn load(
        rows: &db::View,
        pool: PoolId,
        epoch: Epoch,
        memory: Budget,
        key: Option<Key>,
    ) -> Result<Geometry> {
        let mut codes = BTreeMap::new();
        for (shape, spec) in Shapes::all(rows)? {
            let code = Code::new(&spec).map_err(|error| Error::Corrupt(error.to_string()))?;
            codes.insert(shape, Arc::new(code));
        }
        let settings = Config::get_or_default(rows, &())?;
        let code = |shape| codes.get(&shape).ok_or_else(|| unknown(shape));
        let (code, block_size) = (
            code(settings.tiny_shape).and(code(settings.shape))?,
            settings.block_size as usize,
        );
        if block_size < PAGE || block_size * code.n() > MAX_STRIPE_BYTES {
            return Err(Error::Corrupt(format!("the block size is {block_size}")));
        }
        let compresses = Compresses::get(rows, &())?.is_some();
        let blocks = blocks_in_memory(code, compresses || key.is_some());
        let stored = stripe::capacity(code, block_size.min(memory.stripe_bytes() / blocks));
        let stripe_capacity = stripe::payload_len(key.as_ref(), stored);
        Ok(Geometry {
            pool,
            epoch,
            memory,
            key,
            compresses,
            settings,
            codes,
            earlier_block_sizes: EarlierBlockSizes::all(rows)?.into_iter().collect(),
            stripe_capacity,
        })
    }

    /// Leaves the shapes so far with the block sizes that they have. [`Self::with_code`] must follow.
    pub(super) fn put_block_size(&self, rows: &mut db::View, block_size: u32) {
        if block_size != self.settings.block_size {
            for shape in self.codes.keys() {
                EarlierBlockSizes::put(rows, shape, &(self.block_size_of(*shape) as u32));
            }
            Config::put(
                rows,
                &(),
                &Settings {
                    block_size,
                    ..self.settings
                },
            );
        }
    }

    /// Makes `spec` the code of new stripes.
    pub(super) fn with_code(&self, rows: &mut db::View, spec: &CodeSpec) -> Result<Geometry> {
        let shape = self.codes.keys().next_back().map_or(0, |last| last + 1);
        let block_size = Config::get_or_default(rows, &())?.block_size;
        put_shape(rows, shape, spec, block_size)?;
        self.reload(rows)
    }

    pub(super) fn with_compression(&self, rows: &mut db::View) -> Result<Geometry> {
        Compresses::put(rows, &(), &());
        self.reload(rows)
    }

    fn reload(&self, rows: &db::View) -> Result<Geometry> {
        Geometry::load(rows, self.pool, self.epoch, self.memory, self.key.clone())
    }

    /// That of an encrypted pool.
    pub fn key(&self) -> Option<&Key> {
        self.key.as_ref()
    }

    /// Whether any directory has ever had compression.
    pub fn compresses(&self) -> bool {
        self.compresses
    }

    /// The memory that sealing a full stripe takes.
    pub fn sealing_bytes(&self) -> usize {
        let (code, stored) = (self.current_code(), self.stored_len(self.stripe_capacity));
        let blocks = blocks_in_memory(code, self.compresses || self.key.is_some());
        stored / code.data_sub_blocks() * code.alpha() * blocks
    }

    fn stored_len(&self, packed: usize) -> usize {
        stripe::stored_len(self.key(), packed)
    }

    /// The data that so many bytes of blocks hold, if it is not compressed.
    pub fn payload_len(&self, stored: usize) -> usize {
        stripe::payload_len(self.key(), stored)
    }

    pub fn pool(&self) -> PoolId {
        self.pool
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn code(&self, shape: u32) -> Result<&Arc<Code>> {
        self.codes.get(&shape).ok_or_else(|| unknown(shape))
    }

    /// The code that was chosen for stripes of `shape`, though they may use its stand-in.
    pub fn chosen_code(&self, shape: u32) -> Result<&Arc<Code>> {
        self.code(shape & !1)
    }

    /// The shape of new stripes.
    pub fn current_shape(&self) -> u32 {
        self.settings.shape
    }

    pub fn current_code(&self) -> &Arc<Code> {
        &self.codes[&self.settings.shape]
    }

    /// Whether stripes of `shape` need no reshape. A pool may go back to a code that it had.
    pub fn is_current(&self, shape: u32) -> bool {
        (self.chosen_code(shape)).is_ok_and(|code| code.spec() == self.current_code().spec())
            && self.block_size_of(shape) == self.block_size()
    }

    pub fn shapes(&self) -> impl Iterator<Item = u32> {
        self.codes.keys().copied()
    }

    pub fn outdated_shapes(&self) -> impl Iterator<Item = u32> {
        self.shapes().filter(|&shape| !self.is_current(shape))
    }

    pub fn block_size(&self) -> usize {
        self.settings.block_size as usize
    }

    /// The block size that the pool had when stripes of `shape` were written.
    pub fn block_size_of(&self, shape: u32) -> usize {
        (self.earlier_block_sizes.get(&shape)).map_or(self.block_size(), |&size| size as usize)
    }

    /// The length of a full block's file.
    pub fn block_file_len(&self) -> u64 {
        block::file_len(self.block_size()) as u64
    }

    pub fn memory(&self) -> Budget {
        self.memory
    }

    /// The data that a full stripe holds. Its blocks are shorter than the block size if memory is short.
    pub fn stripe_capacity(&self) -> usize {
        self.stripe_capacity
    }

    /// The journals keep the length that they were made with.
    pub fn journal_len(&self) -> usize {
        journal::len_for(self.block_size_of(0))
    }

    fn shape_for(&self, stored: usize) -> u32 {
        match stored < self.current_code().data_sub_blocks() * PAGE / 2 {
            true => self.settings.tiny_shape,
            false => self.settings.shape,
        }
    }

    /// What a new stripe of so many `packed` bytes stores, with its padding.
    pub fn padded_stored_len(&self, packed: usize) -> usize {
        let stored = self.stored_len(packed);
        let code = &self.codes[&self.shape_for(stored)];
        stripe::sub_len(code, stored) * code.data_sub_blocks()
    }

    /// The data that a new stripe of `len` bytes could hold with no more room.
    pub fn padded_len(&self, len: usize) -> usize {
        self.payload_len(self.padded_stored_len(len))
    }

    /// The length of a new stripe in columns that hold so many bytes.
    pub fn len_in_columns(&self, used: impl Iterator<Item = usize>) -> usize {
        let code = self.current_code();
        let subs = stripe::split(0..code.data_sub_blocks(), code.alpha());
        let sub_len = used
            .zip(subs)
            .map(|(used, (_, subs))| self.stored_len(used).div_ceil(subs.len()))
            .max();
        self.payload_len(
            sub_len.unwrap_or(0).max(1).next_multiple_of(PAGE) * code.data_sub_blocks(),
        )
    }

    /// The lengths of the columns of such a stripe. In some codes the last is shorter.
    pub fn column_lens(&self, len: usize) -> Vec<usize> {
        let (code, len) = (self.current_code(), self.stored_len(len));
        let blocks = stripe::split(0..len, stripe::sub_len(code, len) * code.alpha());
        blocks
            .map(|(_, block)| self.payload_len(block.len()))
            .collect()
    }

    /// A new stripe that has no disks yet, of `len` bytes that are so many once `packed`.
    pub fn unplaced(&self, len: usize, packed: usize) -> Placement {
        let stored = self.stored_len(packed);
        let shape = self.shape_for(stored);
        let code = &self.codes[&shape];
        Placement {
            shape,
            len: len as u32,
            block_len: (stripe::sub_len(code, stored) * code.alpha()) as u32,
            members: Vec::new(),
            owed: Members::NONE,
            short: len < self.stripe_capacity / 4,
            lost: false,
            hashes: Vec::new(),
            columns: Vec::new(),
            compressed: None,
            salt: None,
        }
    }

    /// Checks a placement from the tables, and makes it readable.
    pub fn stripe(&self, id: StripeId, placement: &Placement) -> Result<Stripe> {
        let (len, frames) = (
            placement.len as usize,
            placement.compressed.as_ref().map(|it| &it.frames),
        );
        let coding = Coding {
            len,
            frames: frames.filter(|it| it.packed_len() < len).cloned(),
            key: self.key.clone(),
            salt: placement.salt.unwrap_or(0),
        };
        let stripe = Stripe {
            pool: self.pool,
            id,
            shape: placement.shape,
            code: self.code(placement.shape)?.clone(),
            len: coding.stored_len(),
            coding,
            members: placement.members.clone(),
            owed: placement.owed,
            hashes: placement.hashes.clone(),
            is_in_columns: placement.is_in_columns(),
        };
        let n = stripe.code.n();
        if (stripe.members.len(), placement.member_set().len()) != (n, n)
            || ![0, n].contains(&stripe.hashes.len())
            || placement.columns.len() > n
            || frames.is_some_and(|it| placement.is_in_columns() || !it.is_valid(len))
            || stripe.coding.is_plain() != placement.salt.is_none()
            || stripe.block_len() != placement.block_len as usize
            || stripe.block_len() * n > MAX_STRIPE_BYTES
        {
            return Err(Error::Corrupt(format!(
                "stripe {id} does not match its shape"
            )));
        }
        Ok(stripe)
    }
}
