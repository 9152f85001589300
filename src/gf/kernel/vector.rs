//! The loop that all SIMD kernels share, generic over the instructions.
//!
//! For each position it holds every target's running sum in registers, walks the sources once,
//! and stores. Everything here is inlined into an entry point that enables the CPU features.

use super::{Job, LINE, MAX_TARGETS};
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
const PREFETCH_DISTANCE: usize = 256;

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
            1 => unrolled::<M, 1>(job),
            2 => unrolled::<M, 2>(job),
            3 => unrolled::<M, 3>(job),
            4 => unrolled::<M, 4>(job),
            5 => unrolled::<M, 5>(job),
            6 => unrolled::<M, 6>(job),
            7 => unrolled::<M, 7>(job),
            8 => unrolled::<M, 8>(job),
            _ => unreachable!("a valid job has 1 to MAX_TARGETS targets"),
        }
    }
}

/// Takes as many vectors at a time as the registers allow, then single ones.
///
/// # Safety
/// As for [`run`], and the job must have `TARGETS` targets.
#[inline(always)]
unsafe fn unrolled<M: Multiplier, const TARGETS: usize>(job: &Job) -> usize {
    // SAFETY: the caller's promises, and a sweep ends on a whole vector within the job.
    unsafe {
        // Never less than a line: streaming half lines to several targets is many times slower.
        let done = match (M::Vector::SUMS / TARGETS, job.bordered) {
            (4.., true) => sweep::<M, TARGETS, 4, true>(job, 0),
            (4.., false) => sweep::<M, TARGETS, 4, false>(job, 0),
            (_, true) => sweep::<M, TARGETS, 2, true>(job, 0),
            (_, false) => sweep::<M, TARGETS, 2, false>(job, 0),
        };
        sweep::<M, TARGETS, 1, false>(job, done)
    }
}

/// Advances from `offset` by `UNROLL` vectors at a time, and returns where it stopped.
///
/// # Safety
/// As for [`unrolled`], and `offset` must be a whole number of vectors.
#[inline(always)]
unsafe fn sweep<M: Multiplier, const TARGETS: usize, const UNROLL: usize, const BORDERED: bool>(
    job: &Job,
    mut offset: usize,
) -> usize {
    let width = size_of::<M::Vector>();
    let (columns, _) = job.coefficients.as_chunks::<TARGETS>();
    let (sources, streamed, len) = (job.sources, job.streamed, job.len);
    let targets: [*mut u8; TARGETS] = std::array::from_fn(|t| job.targets[t]);
    // Sums that do not all fit in registers are made in two halves.
    let half = match TARGETS * UNROLL <= M::Vector::SUMS {
        true => TARGETS,
        false => TARGETS.div_ceil(2),
    };
    // SAFETY: the loop condition keeps every load and store within `len` bytes of a buffer. A lone
    // target is stored after all loads of its position, so it may be a source. Streamed targets
    // are aligned, and so is `offset`. The caller checked the CPU.
    unsafe {
        while offset + UNROLL * width <= len {
            // Spelt out: left as loops, these are not unrolled, and the sums spill to the stack.
            macro_rules! make {
                ($part:expr, $($t:literal)+) => {
                    let mut sums = [[M::Vector::zero(); UNROLL]; TARGETS];
                    let mut terms = sources.iter().zip(columns);
                    if BORDERED && let Some((&source, _)) = terms.next() {
                        sums = [fetch(source.add(offset)); TARGETS];
                    }
                    for (&source, column) in terms {
                        let vectors: [M::Vector; UNROLL] = fetch(source.add(offset));
                        $(if $part.contains(&$t)
                            && let (Some(sum), Some(&by)) = (sums.get_mut($t), column.get($t))
                        {
                            add::<M, UNROLL>(sum, &vectors, (!BORDERED || $t != 0).then_some(by));
                        })+
                    }
                    $(if $part.contains(&$t)
                        && let (Some(&sum), Some(target)) = (sums.get($t), targets.get($t))
                    {
                        put(sum, target.add(offset), streamed[$t]);
                    })+
                };
            }
            const { assert!(MAX_TARGETS == 8) };
            make!((0..half), 0 1 2 3 4 5 6 7);
            if half < TARGETS {
                make!((half..TARGETS), 0 1 2 3 4 5 6 7);
            }
            offset += UNROLL * width;
        }
    }
    offset
}

/// Adds `vectors` to `sums`, times `coefficient` if there is one.
///
/// # Safety
/// The CPU must have the features that `M` needs.
#[inline(always)]
unsafe fn add<M: Multiplier, const UNROLL: usize>(
    sums: &mut [M::Vector; UNROLL],
    vectors: &[M::Vector; UNROLL],
    coefficient: Option<u8>,
) {
    for u in 0..UNROLL {
        // SAFETY: the caller's promise.
        sums[u] = unsafe {
            sums[u].xor(match coefficient {
                Some(coefficient) => M::mul(vectors[u], coefficient),
                None => vectors[u],
            })
        };
    }
}

/// Loads `UNROLL` vectors, and asks for the memory that will be needed soon after.
///
/// # Safety
/// The vectors must be readable, and the CPU must have the features that `V` needs.
#[inline(always)]
unsafe fn fetch<V: Vector, const UNROLL: usize>(from: *const u8) -> [V; UNROLL] {
    // SAFETY: the caller's promises, and a prefetch may name any address.
    unsafe {
        let mut vectors = [V::zero(); UNROLL];
        for (u, vector) in vectors.iter_mut().enumerate() {
            let offset = u * size_of::<V>();
            if offset.is_multiple_of(LINE) {
                V::prefetch(from.wrapping_add(offset + PREFETCH_DISTANCE));
            }
            *vector = V::load(from.add(offset));
        }
        vectors
    }
}

/// Stores `UNROLL` vectors, around the cache if `stream` is set.
///
/// Vectors shorter than a line ask for the memory ahead instead. On Zen 3, streaming them to six
/// targets at once runs at a quarter of the speed of plain stores.
///
/// # Safety
/// They must be writable, aligned if streamed, and the CPU must have the features that `V` needs.
#[inline(always)]
unsafe fn put<V: Vector, const UNROLL: usize>(vectors: [V; UNROLL], to: *mut u8, stream: bool) {
    // SAFETY: the caller's promises.
    unsafe {
        if stream && size_of::<V>() == LINE {
            for (u, vector) in vectors.iter().enumerate() {
                vector.stream(to.add(u * size_of::<V>()));
            }
            return;
        }
        if stream {
            for offset in (0..size_of_val(&vectors)).step_by(LINE) {
                V::prefetch(to.wrapping_add(offset + PREFETCH_DISTANCE));
            }
        }
        for (u, vector) in vectors.iter().enumerate() {
            vector.store(to.add(u * size_of::<V>()));
        }
    }
}
