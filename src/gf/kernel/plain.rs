//! Vectors of plain bytes, so that any CPU can test the shared loop as other CPUs would run it.

use super::Kernel;
use super::vector::{self, Multiplier, Vector};
use crate::gf::mul;

/// Each has the width and the register count of the vectors in its name.
pub(super) const KERNELS: [Kernel; 2] = [
    Kernel {
        name: "like 512-bit x86",
        vectors: vector::run::<Plain<64>>,
    },
    Kernel {
        name: "like NEON",
        vectors: vector::run::<Plain<16>>,
    },
];

#[derive(Clone, Copy)]
struct Plain<const WIDTH: usize>([u8; WIDTH]);

impl<const WIDTH: usize> Vector for Plain<WIDTH> {
    const SUMS: usize = 16;

    unsafe fn zero() -> Self {
        Plain([0; WIDTH])
    }

    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller checked the bounds, and bytes need no alignment.
        Plain(unsafe { *from.cast() })
    }

    unsafe fn store(self, to: *mut u8) {
        // SAFETY: as for `load`.
        unsafe { *to.cast() = self.0 }
    }

    unsafe fn stream(self, to: *mut u8) {
        assert!(to.addr().is_multiple_of(WIDTH), "a real CPU would fault");
        // SAFETY: the caller checked the bounds.
        unsafe { self.store(to) }
    }

    unsafe fn xor(self, other: Self) -> Self {
        Plain(std::array::from_fn(|i| self.0[i] ^ other.0[i]))
    }

    unsafe fn prefetch(_: *const u8) {}
}

impl<const WIDTH: usize> Multiplier for Plain<WIDTH> {
    type Vector = Self;

    unsafe fn mul(bytes: Self, coefficient: u8) -> Self {
        Plain(bytes.0.map(|byte| mul(coefficient, byte)))
    }
}
