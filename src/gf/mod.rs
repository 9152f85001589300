//! Arithmetic in GF(256): on single bytes, on matrices, and on whole buffers.
//!
//! The field is GF(2)\[x\] modulo x⁸ + x⁴ + x³ + x² + 1 (0x11D), a byte holding the coefficient
//! of xⁱ in bit i. Addition and subtraction are both XOR. The polynomial is part of the disk format.

pub mod kernel;
mod matrix;

pub use matrix::Matrix;

/// `PRODUCTS[a][b]` is a·b.
static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 256 * 256 {
        table[i / 256][i % 256] = shift_and_add((i / 256) as u8, i as u8);
        i += 1;
    }
    table
};

/// Multiplies by the definition, to build tables at compile time.
const fn shift_and_add(mut a: u8, mut b: u8) -> u8 {
    let mut product = 0;
    while b != 0 {
        product ^= a * (b & 1);
        a = (a << 1) ^ ((a >> 7) * 0x1D);
        b >>= 1;
    }
    product
}

/// Returns a·b.
pub fn mul(a: u8, b: u8) -> u8 {
    PRODUCTS[usize::from(a)][usize::from(b)]
}

/// Returns `base` raised to `exponent`, with 0⁰ = 1.
pub fn pow(mut base: u8, mut exponent: usize) -> u8 {
    let mut power = 1;
    while exponent != 0 {
        if exponent & 1 == 1 {
            power = mul(power, base);
        }
        base = mul(base, base);
        exponent >>= 1;
    }
    power
}

/// Returns 1/a. Panics if `a` is zero.
pub fn inv(a: u8) -> u8 {
    assert_ne!(a, 0, "zero has no inverse");
    // The non-zero elements form a group of order 255.
    pow(a, 254)
}

/// Returns a/b. Panics if `b` is zero.
pub fn div(a: u8, b: u8) -> u8 {
    mul(a, inv(b))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn powers_of_two_follow_the_polynomial_and_cover_the_field() {
        assert_eq!(pow(2, 8), 0x1D);
        let mut powers: Vec<u8> = (0..255).map(|i| pow(2, i)).collect();
        powers.sort_unstable();
        assert_eq!(powers, (1..=255).collect::<Vec<u8>>());
    }

    #[test]
    fn multiplication_distributes_and_division_undoes_it() {
        for a in 0..=255 {
            for b in 1..=255 {
                assert_eq!(div(mul(a, b), b), a);
                assert_eq!(mul(a, b ^ 0x53), mul(b, a) ^ mul(0x53, a));
            }
        }
    }
}
