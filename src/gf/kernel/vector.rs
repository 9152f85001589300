//! The loop that all SIMD kernels share, generic over the instructions.
//!
//! For each position it holds every target's running sum in registers, walks the sources once,
//! and stores. Everything here is inlined into an entry point that enables the CPU features.

use super::{Job, LINE};
use crate::gf::shift_and_add;

/// `NIBBLES[c]` is c times each low nibble, then c times each high nibble. A product is the XOR
/// of two look-ups, which a byte shuffle does for a whole vector.
pub(super) static NIBBLES: [[[u8; 16]; 2]; 256] = {
    let mut tables = [[[0; 16]; 2]; 256];
    let mut i = 0;
    while i < 256 * 16 {
        let (c, nibble) = (i / 16, i % 16);
        tables[c][0][nibble] = shift_and_add(c as u8, nibble as u8);
        tables[c][1][nibble] = shift_and_add(c as u8, (nibble << 4) as u8);
        i += 1;
    }
    tables
};

/// How far ahead of its loads a pass asks for memory, in bytes.
const PREFETCH_DISTANCE: usize = 512;

/// A SIMD register of bytes.
///
/// Every method needs the CPU features of its type, and a pointer must be good for a whole vector.
pub(super) trait Vector: Copy {
    /// How many running sums fit in registers beside the operands.
    const SUMS: usize;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    /// Stores around the cache, where the CPU can. `to` must be aligned to a vector.
    unsafe fn stream(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    /// Hints that `address` is about to be read. Any address is allowed.
    unsafe fn prefetch(address: *const u8);
}

/// A way to multiply each byte of a vector by a constant. It needs the CPU features of its type.
pub(super) trait Multiplier {
    type Vector: Vector;

    unsafe fn mul(bytes: Self::Vector, coefficient: u8) -> Self::Vector;
}

/// Does all the whole vectors of a job, and returns the number of bytes in them.
///
/// # Safety
/// The job must be valid, and the CPU must have the features that `M` needs.
#[inline(always)]
pub(super) unsafe fn run<M: Multiplier>(job: &Job) -> usize {
    // SAFETY: the caller's promises, and each arm names the job's own number of targets.
    unsafe {
        match job.targets.len() {
            1 if job.xor_only => unrolled::<M, 1, true>(job),
            1 => unrolled::<M, 1, false>(job),
            2 => unrolled::<M, 2, false>(job),
            3 => unrolled::<M, 3, false>(job),
            4 => unrolled::<M, 4, false>(job),
            5 => unrolled::<M, 5, false>(job),
            6 => unrolled::<M, 6, false>(job),
            7 => unrolled::<M, 7, false>(job),
            8 => unrolled::<M, 8, false>(job),
            _ => unreachable!("a valid job has 1 to MAX_TARGETS targets"),
        }
    }
}

/// Takes as many vectors at a time as the registers allow, then single ones.
///
/// # Safety
/// As for [`run`], and the job must have `TARGETS` targets.
#[inline(always)]
unsafe fn unrolled<M: Multiplier, const TARGETS: usize, const XOR: bool>(job: &Job) -> usize {
    // SAFETY: the caller's promises, and a sweep ends on a whole vector within the job.
    unsafe {
        let done = match M::Vector::SUMS / TARGETS {
            4.. => sweep::<M, TARGETS, 4, XOR>(job, 0),
            2.. => sweep::<M, TARGETS, 2, XOR>(job, 0),
            _ => 0,
        };
        sweep::<M, TARGETS, 1, XOR>(job, done)
    }
}

/// Advances from `offset` by `UNROLL` vectors at a time, and returns where it stopped.
///
/// # Safety
/// As for [`unrolled`], and `offset` must be a whole number of vectors.
#[inline(always)]
unsafe fn sweep<M: Multiplier, const TARGETS: usize, const UNROLL: usize, const XOR: bool>(
    job: &Job,
    mut offset: usize,
) -> usize {
    let width = size_of::<M::Vector>();
    let (columns, _) = job.coefficients.as_chunks::<TARGETS>();
    let (sources, stream, len) = (job.sources, job.stream, job.len);
    let targets: [*mut u8; TARGETS] = std::array::from_fn(|t| job.targets[t]);
    // SAFETY: the loop condition keeps every load and store within `len` bytes of a buffer. All
    // loads of a position come before its stores, so a target may be a source. Streamed targets
    // are aligned, and so is `offset`. The caller checked the CPU.
    unsafe {
        while offset + UNROLL * width <= len {
            let mut sums = [[M::Vector::zero(); UNROLL]; TARGETS];
            for (&source, column) in sources.iter().zip(columns) {
                for u in 0..UNROLL {
                    let address = source.add(offset + u * width);
                    if (u * width).is_multiple_of(LINE) {
                        M::Vector::prefetch(address.wrapping_add(PREFETCH_DISTANCE));
                    }
                    let bytes = M::Vector::load(address);
                    for (sum, &coefficient) in sums.iter_mut().zip(column) {
                        sum[u] = sum[u].xor(if XOR {
                            bytes
                        } else {
                            M::mul(bytes, coefficient)
                        });
                    }
                }
            }
            for (sum, target) in sums.iter().zip(targets) {
                for (u, vector) in sum.iter().enumerate() {
                    let address = target.add(offset + u * width);
                    if stream {
                        vector.stream(address)
                    } else {
                        vector.store(address)
                    }
                }
            }
            offset += UNROLL * width;
        }
    }
    offset
}
