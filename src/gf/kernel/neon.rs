//! The AArch64 kernel: nibble tables on 128-bit NEON vectors, with plain loads and stores.

use std::arch::aarch64::*;

use super::vector::{self, Multiplier, NIBBLES, Vector};
use super::{Job, Kernel};

pub(super) fn supported() -> Option<Kernel> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(Kernel {
        name: "neon",
        vectors,
    })
}

#[target_feature(enable = "neon")]
unsafe fn vectors(job: &Job) -> usize {
    // SAFETY: the caller passes a valid job, and NEON was detected.
    unsafe { vector::run::<Nibbles128>(job) }
}

impl Vector for uint8x16_t {
    const SUMS: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller checked the CPU.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller checked the CPU and the bounds; any alignment will do.
        unsafe { vld1q_u8(from) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller checked the CPU and the bounds; any alignment will do.
        unsafe { vst1q_u8(to, self) }
    }

    #[inline(always)]
    unsafe fn stream(self, to: *mut u8) {
        // SAFETY: `store` asks for less than this method does.
        unsafe { self.store(to) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller checked the CPU.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn prefetch(_address: *const u8) {}
}

struct Nibbles128;

impl Multiplier for Nibbles128 {
    type Vector = uint8x16_t;

    #[inline(always)]
    unsafe fn mul(bytes: uint8x16_t, coefficient: u8) -> uint8x16_t {
        let [low, high] = &NIBBLES[usize::from(coefficient)];
        // SAFETY: the caller checked for NEON, and each table has 16 bytes.
        unsafe {
            veorq_u8(
                vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(bytes, vdupq_n_u8(0x0F))),
                vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(bytes)),
            )
        }
    }
}
