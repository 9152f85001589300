//! How a daemon's memory is shared out.

const MIB: usize = 1 << 20;
/// The program, its threads' buffers, and the rows that await a checkpoint.
const FIXED: usize = 48 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(usize);

impl Budget {
    pub const DEFAULT: Budget = Budget(512 * MIB);
    pub const LEAST_BYTES: u64 = 128 * MIB as u64;

    /// `None` if that is too little.
    pub fn new(bytes: u64) -> Option<Budget> {
        (bytes >= Budget::LEAST_BYTES).then_some(Budget(bytes.min(1 << 40) as usize))
    }

    pub fn bytes(self) -> u64 {
        self.0 as u64
    }

    /// For cached pages of the metadata.
    pub const fn metadata_bytes(self) -> usize {
        self.0 / 16
    }

    /// For writes that are parked, and as much again for the checksums of blocks.
    pub const fn request_bytes(self) -> usize {
        self.0 / 64
    }

    /// What parked writes may take beyond the budget while a disk hangs.
    pub const fn overdraft_bytes(self) -> usize {
        self.0 / 8
    }

    /// For the bytes of files: stripes being written, what is read ahead, and jobs.
    pub const fn data_bytes(self) -> usize {
        self.0 - FIXED - self.metadata_bytes() - 2 * self.request_bytes()
    }

    /// The part of that which is always left to readers, and as much again to runs.
    pub fn spare_bytes(self) -> usize {
        self.0 / 32
    }

    /// The rest of it, for which writers and jobs compete.
    pub fn lendable_bytes(self) -> usize {
        self.data_bytes() - 2 * self.spare_bytes()
    }

    /// The longest stripe, parity included. One is filled while another is written.
    pub fn stripe_bytes(self) -> usize {
        self.lendable_bytes() / 2
    }
}
