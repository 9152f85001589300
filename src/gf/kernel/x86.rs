//! The x86-64 kernels: GFNI and nibble tables, each on 512-bit and on 256-bit vectors.
//!
//! GFNI's own multiplication is tied to another polynomial. Multiplying by a constant is linear
//! over GF(2), though, so its affine instruction does the job given the right 8×8 bit matrix.

use std::arch::x86_64::*;

use super::vector::{self, Multiplier, NIBBLES, Vector};
use super::{Job, Kernel};
use crate::gf::shift_and_add;

/// `AFFINE[c]` multiplies by c: its byte 7 − i selects the input bits that sum to output bit i.
static AFFINE: [u64; 256] = {
    let mut matrices = [0; 256];
    let mut i = 0;
    while i < 256 * 64 {
        let (c, output, input) = (i / 64, i / 8 % 8, i % 8);
        let bit = (shift_and_add(c as u8, 1 << input) >> output) & 1;
        matrices[c] |= (bit as u64) << (8 * (7 - output) + input);
        i += 1;
    }
    matrices
};

/// Makes the kernel for a multiplier, if the CPU has all the features named.
macro_rules! kernel {
    ($name:literal, $multiplier:ty, $($feature:tt),+) => {{
        $(#[target_feature(enable = $feature)])+
        unsafe fn vectors(job: &Job) -> usize {
            // SAFETY: the caller passes a valid job, and this function's features were detected.
            unsafe { vector::run::<$multiplier>(job) }
        }
        ($(is_x86_feature_detected!($feature))&&+).then_some(Kernel { name: $name, vectors })
    }};
}

pub(super) fn supported() -> impl Iterator<Item = Kernel> {
    [
        kernel!("gfni-512", Gfni512, "gfni", "avx512f", "avx512bw"),
        kernel!("gfni-256", Gfni256, "gfni", "avx2"),
        kernel!("avx512", Nibbles512, "avx512f", "avx512bw"),
        kernel!("avx2", Nibbles256, "avx2"),
    ]
    .into_iter()
    .flatten()
}

macro_rules! impl_vector {
    ($type:ty, $sums:literal, $zero:ident, $load:ident, $store:ident, $stream:ident, $xor:ident) => {
        impl Vector for $type {
            const SUMS: usize = $sums;

            #[inline(always)]
            unsafe fn zero() -> Self {
                // SAFETY: the caller checked the CPU.
                unsafe { $zero() }
            }

            #[inline(always)]
            unsafe fn load(from: *const u8) -> Self {
                // SAFETY: the caller checked the CPU and the bounds; any alignment will do.
                unsafe { $load(from.cast()) }
            }

            #[inline(always)]
            unsafe fn store(self, to: *mut u8) {
                // SAFETY: the caller checked the CPU and the bounds; any alignment will do.
                unsafe { $store(to.cast(), self) }
            }

            #[inline(always)]
            unsafe fn stream(self, to: *mut u8) {
                // SAFETY: the caller checked the CPU, the bounds and the alignment.
                unsafe { $stream(to.cast(), self) }
            }

            #[inline(always)]
            unsafe fn xor(self, other: Self) -> Self {
                // SAFETY: the caller checked the CPU.
                unsafe { $xor(self, other) }
            }

            #[inline(always)]
            unsafe fn prefetch(address: *const u8) {
                // SAFETY: a prefetch never faults, and SSE is part of x86-64.
                unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
            }
        }
    };
}

impl_vector!(
    __m512i,
    16,
    _mm512_setzero_si512,
    _mm512_loadu_si512,
    _mm512_storeu_si512,
    _mm512_stream_si512,
    _mm512_xor_si512
);
impl_vector!(
    __m256i,
    8,
    _mm256_setzero_si256,
    _mm256_loadu_si256,
    _mm256_storeu_si256,
    _mm256_stream_si256,
    _mm256_xor_si256
);

struct Gfni512;

impl Multiplier for Gfni512 {
    type Vector = __m512i;

    #[inline(always)]
    unsafe fn mul(bytes: __m512i, coefficient: u8) -> __m512i {
        let matrix = AFFINE[usize::from(coefficient)] as i64;
        // SAFETY: the caller checked for GFNI and AVX-512.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(bytes, _mm512_set1_epi64(matrix)) }
    }
}

struct Gfni256;

impl Multiplier for Gfni256 {
    type Vector = __m256i;

    #[inline(always)]
    unsafe fn mul(bytes: __m256i, coefficient: u8) -> __m256i {
        let matrix = AFFINE[usize::from(coefficient)] as i64;
        // SAFETY: the caller checked for GFNI and AVX2.
        unsafe { _mm256_gf2p8affine_epi64_epi8::<0>(bytes, _mm256_set1_epi64x(matrix)) }
    }
}

struct Nibbles512;

impl Multiplier for Nibbles512 {
    type Vector = __m512i;

    #[inline(always)]
    unsafe fn mul(bytes: __m512i, coefficient: u8) -> __m512i {
        let [low, high] = &NIBBLES[usize::from(coefficient)];
        // SAFETY: the caller checked for AVX-512 F and BW, and each table has 16 bytes.
        unsafe {
            let low = _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast()));
            let mask = _mm512_set1_epi8(0x0F);
            _mm512_xor_si512(
                _mm512_shuffle_epi8(low, _mm512_and_si512(bytes, mask)),
                _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi16::<4>(bytes), mask)),
            )
        }
    }
}

struct Nibbles256;

impl Multiplier for Nibbles256 {
    type Vector = __m256i;

    #[inline(always)]
    unsafe fn mul(bytes: __m256i, coefficient: u8) -> __m256i {
        let [low, high] = &NIBBLES[usize::from(coefficient)];
        // SAFETY: the caller checked for AVX2, and each table has 16 bytes.
        unsafe {
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast()));
            let mask = _mm256_set1_epi8(0x0F);
            _mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(bytes, mask)),
                _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi16::<4>(bytes), mask)),
            )
        }
    }
}
