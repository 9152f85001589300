//! The portable kernel: one table look-up per product. It also does the bytes that are left over
//! after the last whole vector of any other kernel.

use super::Job;
use crate::gf::PRODUCTS;

/// Bytes summed on the stack before they are stored, which lets a target be its own source.
const CHUNK: usize = 256;

/// Does the job from offset `from` to its end.
///
/// # Safety
/// The job must be valid.
pub(super) unsafe fn finish(job: &Job, from: usize) {
    for start in (from..job.len).step_by(CHUNK) {
        let len = CHUNK.min(job.len - start);
        for (t, &target) in job.targets.iter().enumerate() {
            let mut sums = [0; CHUNK];
            for (s, &source) in job.sources.iter().enumerate() {
                // SAFETY: the range lies within the source, and nothing is written while the
                // slice lives.
                let bytes = unsafe { std::slice::from_raw_parts(source.add(start), len) };
                add_product(
                    &mut sums,
                    job.coefficients[s * job.targets.len() + t],
                    bytes,
                );
            }
            // SAFETY: the range lies within the target, and `sums` is local.
            unsafe {
                target
                    .add(start)
                    .copy_from_nonoverlapping(sums.as_ptr(), len)
            };
        }
    }
}

fn add_product(sums: &mut [u8], coefficient: u8, bytes: &[u8]) {
    let products = &PRODUCTS[usize::from(coefficient)];
    let pairs = sums.iter_mut().zip(bytes);
    match coefficient {
        0 => {}
        1 => pairs.for_each(|(sum, &byte)| *sum ^= byte),
        _ => pairs.for_each(|(sum, &byte)| *sum ^= products[usize::from(byte)]),
    }
}
