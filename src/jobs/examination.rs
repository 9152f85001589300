//! Reading whole stripes, with every disk going through its blocks at its own pace.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::agreement::{self, Agreement};
use super::job::Step;
use crate::buf::PAGE;
use crate::data::Loan;
use crate::disk::{self, Batch, Disk, LONGEST_CALL, Priority};
use crate::error::Result;
use crate::format::block;
use crate::ids::Members;
use crate::pool::Pool;
use crate::stripe::{self, Examined, Stripe};

/// What reading a stripe has shown.
pub struct Findings {
    pub stripe: Stripe,
    pub read_bytes: u64,
    /// The hash of each block that was read and is not `bad`.
    pub hashes: Vec<Option<u128>>,
    /// The members whose block fails its checksums or its hash.
    pub bad: Members,
    /// Blocks on disks that went away meanwhile.
    pub unchecked: u64,
    /// Of the blocks that are not `bad`.
    pub agreement: Agreement,
}

/// Of a stripe's blocks, each with its number and its disk.
type Reads = Batch<(usize, Arc<Disk>), Examined>;

pub struct Examination<'a> {
    pool: &'a Pool,
    loan: Loan<'a>,
    started: VecDeque<(Stripe, Reads)>,
}

impl<'a> Examination<'a> {
    pub fn new(step: &Step<'a>) -> Examination<'a> {
        let loan = step.borrow(step.pool.disks().all().len() * LONGEST_CALL);
        Examination {
            pool: step.pool,
            loan,
            started: VecDeque::new(),
        }
    }

    /// Whether each disk is likely to have a further block to go on with.
    pub fn is_full(&self) -> bool {
        let blocks: usize = self.started.iter().map(|(it, _)| it.members.len()).sum();
        blocks >= 3 * self.pool.disks().all().len()
    }

    pub fn start(&mut self, stripe: Stripe) {
        let (disks, mut batch) = (self.pool.disks(), Batch::new(Priority::Bulk));
        let chunk = (self.loan.bytes / disks.all().len() / PAGE).max(1) * PAGE;
        let (readable, sub_len) = (disks.readable() - stripe.owed, stripe.sub_len());
        for (index, &member) in stripe.members.iter().enumerate() {
            if let Some(disk) = disks.get(member).filter(|_| readable.contains(member)) {
                let block = stripe.block(index);
                disk.submit(&mut batch, (index, disk.clone()), move |dir| {
                    stripe::examine(&block, sub_len, chunk, dir)
                });
            }
        }
        self.started.push_back((stripe, batch));
    }

    /// Waits for the stripe that was started first.
    pub fn finish_one(&mut self) -> Result<Option<Findings>> {
        let Some((stripe, batch)) = self.started.pop_front() else {
            return Ok(None);
        };
        let (mut blocks, mut damaged) = (vec![None; stripe.code.n()], Vec::new());
        let (mut hindrance, mut unchecked, mut read_bytes) = (None, 0, 0);
        for ((index, disk), result) in batch {
            read_bytes += block::file_len(stripe.block_len()) as u64;
            match result {
                Ok(examined) => blocks[index] = Some(examined),
                Err(error) => match disk::host_error(&disk.name(), &error) {
                    Some(error) => hindrance = Some(error),
                    None if disk.is_readable() && error.kind() != io::ErrorKind::TimedOut => {
                        damaged.push((disk.member, error))
                    }
                    None => unchecked += 1,
                },
            }
        }
        hindrance.map_or(Ok(()), Err)?;
        let (wrong, agreement) = judge(&stripe, &blocks);
        for index in wrong {
            blocks[index] = None;
            damaged.push((stripe.members[index], block::damaged()));
        }
        for (member, error) in &damaged {
            if let Some(disk) = self.pool.disks().get(*member) {
                log::warn!(
                    "disk {}: block of stripe {}: {error}",
                    disk.name(),
                    stripe.id
                );
                disk.read_failed(error);
            }
        }
        let hashes = blocks
            .iter()
            .map(|it| it.as_ref().map(|it| it.hash))
            .collect();
        let bad = damaged.iter().map(|(member, _)| *member).collect();
        Ok(Some(Findings {
            stripe,
            read_bytes,
            hashes,
            bad,
            unchecked,
            agreement,
        }))
    }
}

/// The blocks that their hashes show to be wrong, and whether the others agree.
fn judge(stripe: &Stripe, blocks: &[Option<Examined>]) -> (Vec<usize>, Agreement) {
    let (mut folds, mut wrong): (Vec<Option<Bytes>>, _) = (Vec::new(), Vec::new());
    for (index, block) in blocks.iter().enumerate() {
        let is_wrong = block
            .as_ref()
            .zip(stripe.hash_of(index))
            .is_some_and(|(it, hash)| it.hash != hash);
        wrong.extend(is_wrong.then_some(index));
        folds.push(
            block
                .as_ref()
                .filter(|_| !is_wrong)
                .map(|it| it.fold.clone()),
        );
    }
    // Without the wrong blocks nothing could be repaired, and a salvage would pass their bytes for right.
    if !wrong.is_empty() && folds.iter().flatten().count() < stripe.code.k() {
        return (Vec::new(), Agreement::Disputed);
    }
    let folded = Stripe {
        len: stripe.code.data_sub_blocks() * PAGE,
        ..stripe.clone()
    };
    (wrong, agreement::judge(&folded, &folds))
}
