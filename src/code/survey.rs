//! The layouts worth considering for some disks, with costs counted from their real plans.

use serde::Serialize;

use super::disk_time::RebuildTime;
use super::shape::MAX_BLOCKS;
use super::{Code, CodeError, CodeKind, CodeRequest, CodeSpec};

/// The codes that can read less than Reed-Solomon from local disks.
const SAVING_KINDS: [CodeKind; 3] = [CodeKind::PmRbt, CodeKind::Clay, CodeKind::Butterfly];

/// With more sub-blocks than this, a rebuild from blocks of the default size is mostly seeks.
const MAX_ALPHA: usize = 256;

/// The disk whose rebuild is timed.
pub const DISK_BYTES: f64 = 20e12;

/// One way to use all the disks.
#[derive(Debug, Serialize)]
pub struct Layout {
    /// The code with its parameters, such as `pm-rbt 3+3 (d=5)`.
    pub name: String,
    /// The family.
    pub code: CodeKind,
    /// Data disks.
    pub data: usize,
    /// Parity disks, and so losses survived.
    pub parity: usize,
    /// The share of the raw space that holds data.
    pub usable: f64,
    /// Bytes read per byte rebuilt, for the average data disk.
    pub data_rebuild_reads: f64,
    /// The same for the average parity disk.
    pub parity_rebuild_reads: f64,
    /// The time that hard disks spend helping the average data disk, as a share of Reed-Solomon's.
    pub helper_time: f64,
    /// For a full hard disk of 20 TB, onto a new one.
    pub rebuild_hours: f64,
    pub block_size: u64,
    /// The most pages read for one page of the first disk, when that disk is missing.
    pub small_degraded_reads: usize,
    /// Set in exactly one layout of a survey, whose code is the automatic choice for its parity.
    pub recommended: bool,
}

pub fn check(disks: usize, parity: Option<usize>) -> Result<(), CodeError> {
    let reason = match parity {
        _ if !(2..=MAX_BLOCKS).contains(&disks) => {
            format!("a layout needs from 2 to {MAX_BLOCKS} disks, not {disks}")
        }
        Some(r) if !(1..disks).contains(&r) => format!(
            "with {disks} disks, the parity is from 1 to {}, not {r}",
            disks - 1
        ),
        _ => return Ok(()),
    };
    Err(CodeError::Impossible(reason))
}

/// The automatic choice for `k` + `r`.
pub fn layout(k: usize, r: usize, block_size: u64, recommended: bool) -> Result<Layout, CodeError> {
    measure(
        &Code::new(&choose(k, r, None, block_size)?)?,
        block_size,
        recommended,
    )
}

/// With `parity` given, each code that has it. Otherwise the automatic choice and Reed-Solomon
/// for a few numbers of parity disks.
pub fn survey(
    disks: usize,
    parity: Option<usize>,
    block_size: u64,
) -> Result<Vec<Layout>, CodeError> {
    check(disks, parity)?;
    let choose = |r: usize, kind| choose(disks - r, r, kind, block_size);
    let advised = parity.unwrap_or_else(|| advised_parity(disks, block_size));
    let usual = |r: usize| parity.is_none() && (r <= 4.min(disks / 2) || r == disks / 2);

    let mut layouts = Vec::new();
    for r in (1..disks).filter(|&r| r == advised || usual(r)) {
        let mut codes = vec![Code::new(&choose(r, None)?)?];
        let others = SAVING_KINDS.into_iter().filter(|_| parity.is_some());
        for kind in others.chain([CodeKind::Rs]) {
            // A family that does not exist for these numbers is simply not listed.
            let code = choose(r, Some(kind)).and_then(|spec| Code::new(&spec)).ok();
            codes.extend(
                code.filter(|code| code.spec() != codes[0].spec() && code.alpha() <= MAX_ALPHA),
            );
        }
        for (i, code) in codes.iter().enumerate() {
            layouts.push(measure(code, block_size, r == advised && i == 0)?);
        }
    }
    Ok(layouts)
}

fn choose(
    k: usize,
    r: usize,
    kind: Option<CodeKind>,
    block_size: u64,
) -> Result<CodeSpec, CodeError> {
    CodeSpec::choose(&CodeRequest {
        kind,
        block_size,
        by_disk_time: true,
        ..CodeRequest::new(k, r)
    })
}

/// A fifth of the disks and at least two, but no more than half. If Reed-Solomon is the best code
/// there, the least parity up to a third of the disks that has a better one.
pub fn advised_parity(disks: usize, block_size: u64) -> usize {
    let least = disks.div_ceil(5).max(2).min(disks / 2);
    let saves = |&r: &usize| {
        choose(disks - r, r, None, block_size).is_ok_and(|spec| spec.kind() != CodeKind::Rs)
    };
    (least..=disks.div_ceil(3)).find(saves).unwrap_or(least)
}

fn measure(code: &Code, block_size: u64, recommended: bool) -> Result<Layout, CodeError> {
    let (spec, n, k) = (code.spec(), code.n(), code.k());
    let mean_reads = |blocks: std::ops::Range<usize>| {
        let count = blocks.len() as f64;
        blocks.map(|block| code.repair_reads(block)).sum::<f64>() / count
    };
    let all_but_first: Vec<bool> = (0..n).map(|block| block != 0).collect();
    let mut small_degraded_reads = 0;
    for index in 0..code.alpha() {
        let reads = code.plan(&[index], &all_but_first)?.inputs().len();
        small_degraded_reads = small_degraded_reads.max(reads);
    }
    let time = RebuildTime::of(code, block_size);
    Ok(Layout {
        helper_time: time.helpers_share,
        rebuild_hours: DISK_BYTES / time.bytes_per_second / 3600.0,
        block_size,
        name: spec.to_string(),
        code: spec.kind(),
        data: k,
        parity: code.r(),
        usable: code.data_sub_blocks() as f64 / (n * code.alpha()) as f64,
        data_rebuild_reads: mean_reads(0..k),
        parity_rebuild_reads: mean_reads(k..n),
        small_degraded_reads,
        recommended,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advised_parity_grows_with_the_pool() {
        let disks = [3, 4, 6, 10, 12, 14, 16, 24];
        assert_eq!(
            disks.map(|it| advised_parity(it, 16 << 20)),
            [1, 2, 2, 2, 3, 3, 4, 5]
        );
    }
}
