//! The one operation that every code spends its time in: a small matrix times a set of buffers.
//!
//! A [`Pass`] reads each of its sources once and writes up to [`MAX_TARGETS`] linear combinations
//! of them. The instruction set is chosen at run time, and all of them give the same bytes.
//!
//! Everything exported here is safe: a [`Kernel`] exists only for instructions that the CPU has,
//! and a [`Workspace`] checks each pass against the buffers that it borrows.

#[cfg(target_arch = "aarch64")]
mod neon;
#[cfg(test)]
mod plain;
mod scalar;
#[cfg(test)]
mod tests;
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64", test))]
mod vector;
mod workspace;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

pub use workspace::{Pass, Slot, Workspace};

/// The most buffers that one pass writes: their running sums have to stay in registers.
pub const MAX_TARGETS: usize = 8;

/// The bytes in a cache line, which no vector exceeds.
pub const LINE: usize = 64;

/// A pass bound to memory: `targets[t] = Σ coefficients[s · targets.len() + t] · sources[s]`.
///
/// A job is *valid* if it has 1 to [`MAX_TARGETS`] targets and a coefficient for each pair, every
/// source is readable and every target writable for `len` bytes, and a target overlaps no other
/// buffer, except that a lone target may be exactly the first source.
struct Job<'a> {
    sources: &'a [*const u8],
    targets: &'a [*mut u8],
    coefficients: &'a [u8],
    len: usize,
    /// The first source's and the first target's coefficients are all 1, and need no multiplying.
    /// That is so for a plain XOR, and for Reed-Solomon encoding.
    bordered: bool,
    /// The targets to write around the cache. Valid only for those aligned to a [`LINE`].
    streamed: [bool; MAX_TARGETS],
}

/// An implementation of passes that this CPU can run.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    name: &'static str,
    /// Does a valid job up to some offset, which it returns; the scalar code does the rest.
    vectors: unsafe fn(&Job) -> usize,
}

impl Kernel {
    /// The kernels that this CPU supports, fastest first. The last is the scalar one.
    pub fn supported() -> Vec<Self> {
        let mut kernels = Vec::new();
        #[cfg(target_arch = "x86_64")]
        kernels.extend(x86::supported());
        #[cfg(target_arch = "aarch64")]
        kernels.extend(neon::supported());
        kernels.extend([Self {
            name: "scalar",
            vectors: |_| 0,
        }]);
        kernels
    }

    /// The fastest supported kernel, which is the one that plans run on.
    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| Kernel::supported()[0]);
        *BEST
    }

    /// The instruction set, such as `gfni-512`.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// # Safety
    /// The job must be valid.
    unsafe fn run(self, job: &Job) {
        // SAFETY: the job is valid, and `supported` made this kernel after checking the CPU.
        unsafe {
            let done = (self.vectors)(job);
            if done < job.len {
                scalar::finish(job, done);
            }
        }
    }
}

/// Adds `factor · source` to `target`. Panics if their lengths differ.
pub fn mul_add(target: &mut [u8], factor: u8, source: &[u8]) {
    assert_eq!(target.len(), source.len());
    if factor == 0 {
        return;
    }
    let target = target.as_mut_ptr();
    let job = Job {
        sources: &[target.cast_const(), source.as_ptr()],
        targets: &[target],
        coefficients: &[1, factor],
        len: source.len(),
        bordered: factor == 1,
        streamed: [false; MAX_TARGETS],
    };
    // SAFETY: both slices have `len` bytes, the borrows keep them apart, and the lone target is
    // exactly the first source.
    unsafe { Kernel::best().run(&job) }
}

/// Orders earlier streaming stores before every later access to memory.
fn fence() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: SSE is part of x86-64.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}
