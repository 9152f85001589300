//! Which parameters make a code, and the sizes that follow from them.
//!
//! [`Parameters::check`] is the only way to get a [`Shape`]. It is cheap and safe on any numbers,
//! and every construction succeeds, in bounded time and memory, on a shape that passed it.

use std::fmt;

use super::CodeKind;
use super::construction::product_matrix;

/// The most blocks in a stripe.
pub(crate) const MAX_BLOCKS: usize = 64;

/// The parameters of a code, not yet checked. `d` and `t` are 0 in families that lack them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Parameters {
    pub kind: CodeKind,
    pub k: usize,
    pub r: usize,
    pub d: usize,
    pub t: usize,
}

/// The dimensions of a code that exists.
#[derive(Clone, Copy, Debug)]
pub(super) struct Shape {
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub t: usize,
    /// Sub-blocks per block.
    pub alpha: usize,
    /// Sub-blocks of data in a stripe, B.
    pub data: usize,
}

impl Parameters {
    /// Fills in the default d and t where the family has them and none is given.
    pub fn new(kind: CodeKind, k: usize, r: usize, d: Option<usize>, t: Option<usize>) -> Self {
        let t = t.unwrap_or(if kind.has_newcomers() { 2 } else { 0 });
        let survivors = k.saturating_add(r).saturating_sub(t.max(1));
        let usual = survivors.min(k.saturating_mul(2).saturating_sub(1));
        let d = d.unwrap_or(if kind.has_helpers() { usual } else { 0 });
        Self { kind, k, r, d, t }
    }

    /// The code's dimensions, or the reason that there is no such code.
    pub fn check(self) -> Result<Shape, String> {
        let Self { kind, k, r, d, t } = self;
        require(
            k >= 1 && r >= 1,
            "it needs at least one data and one parity block",
        )?;
        let n = k.saturating_add(r);
        require(
            n <= MAX_BLOCKS,
            format_args!("a stripe has at most {MAX_BLOCKS} blocks"),
        )?;
        require(
            kind.has_helpers() || d == 0,
            "its number of helpers cannot be chosen",
        )?;
        require(
            kind.has_newcomers() || t == 0,
            "only the Beehive codes have newcomers",
        )?;
        require(
            kind == CodeKind::Rs || k >= 2,
            "it needs at least two data blocks",
        )?;
        // The limits on α keep planning within a fraction of a second.
        let (alpha, max_alpha) = match kind {
            CodeKind::Rs => (1, 1),
            CodeKind::Clay => {
                require(r >= 2, "it needs at least two parity blocks")?;
                (r.saturating_pow(n.div_ceil(r) as u32), 1024)
            }
            CodeKind::Butterfly => {
                require(r == 2, "it has exactly two parity blocks")?;
                (2usize.saturating_pow(k as u32 - 1), 256)
            }
            _ => (self.product_matrix_alpha()?, 32),
        };
        require(
            alpha <= max_alpha,
            format_args!(
                "it would cut each block into {alpha} sub-blocks, and the limit is {max_alpha}"
            ),
        )?;
        let data = k * alpha - if kind == CodeKind::Beehive { t - 1 } else { 0 };
        Ok(Shape {
            n,
            k,
            d,
            t,
            alpha,
            data,
        })
    }

    /// α for the four families that are built on a product-matrix code.
    fn product_matrix_alpha(self) -> Result<usize, String> {
        let Self { kind, k, r, d, t } = self;
        require(
            !kind.has_newcomers() || (2..=r).contains(&t),
            "it repairs from 2 to r blocks together",
        )?;
        let lost = t.max(1);
        let spare = usize::from(kind == CodeKind::BeehiveMds);
        let (fewest, most) = (2 * k - 2 + spare, k + r - lost);
        require(
            fewest <= most,
            format_args!("it needs at least {} parity blocks", fewest + lost - k),
        )?;
        require(
            (fewest..=most).contains(&d),
            format_args!("it needs from {fewest} to {most} helpers"),
        )?;
        let inner_alpha = d - spare - k + 1;
        require(
            product_matrix::points(inner_alpha).count() > r + inner_alpha,
            "GF(256) has too few elements for it",
        )?;
        Ok(inner_alpha + lost - 1)
    }
}

fn require(holds: bool, reason: impl fmt::Display) -> Result<(), String> {
    if holds {
        Ok(())
    } else {
        Err(reason.to_string())
    }
}

impl fmt::Display for Parameters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, k, r, d, t } = *self;
        f.pad(&match (d, t) {
            (0, 0) => format!("{kind} {k}+{r}"),
            (_, 0) => format!("{kind} {k}+{r} (d={d})"),
            (0, _) => format!("{kind} {k}+{r} (t={t})"),
            _ => format!("{kind} {k}+{r} (d={d}, t={t})"),
        })
    }
}

impl Shape {
    /// The indices of a block's sub-blocks.
    pub fn sub_blocks(&self, block: usize) -> std::ops::Range<usize> {
        block * self.alpha..(block + 1) * self.alpha
    }
}
