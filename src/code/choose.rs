//! From a request to a spec: defaults, the automatic choice, and advice when nothing fits.

use super::disk_time::{self, RebuildTime};
use super::shape::{MAX_BLOCKS, Parameters, Shape};
use super::{Assignment, Code, CodeError, CodeKind, CodeSpec};

/// The automatic choice avoids smaller sub-blocks, for which seeks cost more than the bytes saved.
const AUTO_MIN_SUB_BLOCK: u64 = 64 << 10;

/// No code may have smaller sub-blocks: a disk reads a whole page anyway.
const MIN_SUB_BLOCK: u64 = 4 << 10;

/// What is asked of a code. Start from [`CodeRequest::new`] and change the fields that matter.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CodeRequest {
    /// The number of data blocks.
    pub k: usize,
    /// The number of parity blocks, and so of losses survived.
    pub r: usize,
    /// The family. `None` takes the one that reads least to rebuild a data block while keeping
    /// sub-blocks at 64 KiB or more. It means `beehive` if `newcomers` is set, and otherwise
    /// `pm-rbt` if `helpers` or `assignment` is.
    pub kind: Option<CodeKind>,
    /// Helpers per repair, d, for product-matrix and Beehive codes. By default 2k − 1, or all the
    /// survivors if they are fewer.
    pub helpers: Option<usize>,
    /// Blocks repaired together, t, for Beehive codes. By default 2.
    pub newcomers: Option<usize>,
    /// Which blocks `pm-rbt` makes cheap to repair.
    pub assignment: Assignment,
    /// The intended size of a block in bytes, which limits the number of sub-blocks. By default
    /// 8 MiB. The chosen code works on blocks of any size.
    pub block_size: u64,
    /// Has the automatic choice go by the time that hard disks take to read, seeks included, and
    /// not by bytes. It never then costs more than Reed-Solomon. By default false. Blocks that
    /// take less time to read than one seek, under 1.4 MB, are taken to be on solid-state disks.
    pub by_disk_time: bool,
}

impl CodeRequest {
    /// Asks for the best code with `k` data and `r` parity blocks.
    pub fn new(k: usize, r: usize) -> Self {
        Self {
            k,
            r,
            kind: None,
            helpers: None,
            newcomers: None,
            assignment: Assignment::default(),
            block_size: 8 << 20,
            by_disk_time: false,
        }
    }
}

pub(super) fn choose(request: &CodeRequest) -> Result<CodeSpec, CodeError> {
    request.assignment.check()?;
    let custom_assignment = request.assignment != Assignment::default();
    let kind = match request.kind {
        Some(kind) => kind,
        None if request.newcomers.is_some() => CodeKind::Beehive,
        None if request.helpers.is_some() || custom_assignment => CodeKind::PmRbt,
        None => return automatic(request),
    };
    if custom_assignment && kind != CodeKind::PmRbt {
        return Err(CodeError::Impossible(format!(
            "{kind} has no helper assignment; only pm-rbt does"
        )));
    }
    let parameters = Parameters::new(
        kind,
        request.k,
        request.r,
        request.helpers,
        request.newcomers,
    );
    match fit(parameters, request.block_size, MIN_SUB_BLOCK) {
        Ok(shape) => Ok(specify(parameters, &shape, request.assignment)),
        Err(reason) => Err(CodeError::Impossible(format!(
            "{parameters} is not possible: {reason}; nearest that work: {}",
            nearest(parameters, request).join(", or ")
        ))),
    }
}

fn fit(parameters: Parameters, block_size: u64, min_sub_block: u64) -> Result<Shape, String> {
    let shape = parameters.check()?;
    let needed = shape.alpha as u64 * min_sub_block;
    if shape.alpha > 1 && block_size < needed {
        return Err(format!(
            "its {} sub-blocks need a block size of {} KiB or more",
            shape.alpha,
            needed >> 10
        ));
    }
    Ok(shape)
}

fn specify(parameters: Parameters, shape: &Shape, assignment: Assignment) -> CodeSpec {
    let helps = match parameters.kind {
        CodeKind::PmRbt => assignment.assign(shape),
        _ => Vec::new(),
    };
    CodeSpec::new(parameters, helps)
}

/// The cheapest rebuild of the average data block. A tie goes to the earlier candidate.
fn automatic(request: &CodeRequest) -> Result<CodeSpec, CodeError> {
    let (k, r) = (request.k, request.r);
    let by_time = request.by_disk_time && disk_time::suits_hard_disks(request.block_size);
    let mut best = (CodeSpec::reed_solomon(k, r)?, 1.0);
    let candidates = [
        (CodeKind::PmRbt, None),
        (CodeKind::PmRbt, Some(k + r - 1)),
        (CodeKind::Clay, None),
        (CodeKind::Butterfly, None),
    ];
    // Each further helper saves bytes, but costs a seek.
    let fewer_helpers = (2 * k - 2..k + r)
        .filter(|_| by_time)
        .map(|d| (CodeKind::PmRbt, Some(d)));
    for (kind, helpers) in candidates.into_iter().chain(fewer_helpers) {
        let parameters = Parameters::new(kind, k, r, helpers, None);
        let Ok(shape) = fit(parameters, request.block_size, AUTO_MIN_SUB_BLOCK) else {
            continue;
        };
        let spec = specify(parameters, &shape, request.assignment);
        let cost = match by_time {
            true => RebuildTime::of(&Code::new(&spec)?, request.block_size).helpers_share,
            false => data_repair_reads(&spec, &shape) / k as f64,
        };
        if cost < best.1 {
            best = (spec, cost);
        }
    }
    Ok(best.0)
}

/// Blocks read to rebuild the average data block of a candidate, without building the code.
/// Each result is one division of integers, so equal costs compare equal.
fn data_repair_reads(spec: &CodeSpec, shape: &Shape) -> f64 {
    let Shape { n, k, d, alpha, .. } = *shape;
    if spec.kind() != CodeKind::PmRbt {
        return (n - 1) as f64 / (n - k) as f64;
    }
    let sub_blocks_read = |block: usize| {
        let assigned = spec
            .helps()
            .iter()
            .filter(|&&helped| usize::from(helped) == block)
            .count()
            .min(d);
        (assigned + (d - assigned) * alpha).min(k * alpha)
    };
    (0..k).map(sub_blocks_read).sum::<usize>() as f64 / (k * alpha) as f64
}

/// Working codes close to `wanted`. If another d or t is enough, that is the only advice.
/// Otherwise: the closest k and r, the closest on as many blocks, and the best other family.
fn nearest(wanted: Parameters, request: &CodeRequest) -> Vec<String> {
    let CodeRequest {
        block_size,
        by_disk_time,
        ..
    } = *request;
    let Parameters { kind, k, r, .. } = wanted;
    let works = |candidate: &Parameters| fit(*candidate, block_size, MIN_SUB_BLOCK).is_ok();
    let pairs = || (0..MAX_BLOCKS).flat_map(|a| (0..MAX_BLOCKS - a + 1).map(move |b| (a, b)));

    let retuned = pairs()
        .map(|(d, t)| Parameters { d, t, ..wanted })
        .filter(works);
    if let Some(found) = retuned.min_by_key(|p| (p.t.abs_diff(wanted.t), p.d.abs_diff(wanted.d))) {
        return vec![found.to_string()];
    }

    let resized: Vec<Parameters> = pairs()
        .map(|(k, r)| Parameters::new(kind, k, r, None, None))
        .filter(works)
        .collect();
    let distance = |p: &&Parameters| {
        (
            p.k.abs_diff(k).saturating_add(p.r.abs_diff(r)),
            p.r.abs_diff(r),
        )
    };
    let closest = resized.iter().min_by_key(distance);
    let same_width = resized
        .iter()
        .filter(|p| Some(p.k + p.r) == k.checked_add(r))
        .min_by_key(distance);
    let mut advice: Vec<String> = closest
        .into_iter()
        .chain(same_width)
        .map(ToString::to_string)
        .collect();
    advice.dedup();
    if works(&Parameters::new(CodeKind::Rs, k, r, None, None)) {
        let request = CodeRequest {
            block_size,
            by_disk_time,
            ..CodeRequest::new(k, r)
        };
        advice.extend(automatic(&request).map(|spec| spec.to_string()));
    } else if advice.is_empty() {
        return nearest(Parameters::new(CodeKind::Rs, k, r, None, None), request);
    }
    advice
}
