//! Codes to test, and random stripes to test them on.

use regenfs::code::{Assignment, Code, CodeKind, CodeRequest, CodeSpec, Plan};

/// A request in which a `d` or `t` of 0 means the default.
pub fn request(kind: CodeKind, [k, r, d, t]: [usize; 4]) -> CodeRequest {
    let mut request = CodeRequest::new(k, r);
    request.kind = Some(kind);
    request.helpers = (d != 0).then_some(d);
    request.newcomers = (t != 0).then_some(t);
    request
}

pub fn build(request: &CodeRequest) -> Code {
    Code::new(&CodeSpec::choose(request).unwrap()).unwrap()
}

pub fn code(kind: CodeKind, parameters: [usize; 4]) -> Code {
    build(&request(kind, parameters))
}

pub fn pm_rbt([k, r, d]: [usize; 3], assignment: Assignment) -> Code {
    let mut request = request(CodeKind::PmRbt, [k, r, d, 0]);
    request.assignment = assignment;
    build(&request)
}

/// Every code that exists on at most `max_n` blocks, with every d, t and kind of assignment.
pub fn all_codes(max_n: usize) -> Vec<Code> {
    use CodeKind::*;
    let mut specs = Vec::new();
    for (k, r) in (1..max_n).flat_map(|k| (1..=max_n - k).map(move |r| (k, r))) {
        let mut requests = vec![request(Rs, [k, r, 0, 0])];
        if k >= 2 && r >= 2 {
            requests.push(request(Clay, [k, r, 0, 0]));
            requests.extend((r == 2).then(|| request(Butterfly, [k, r, 0, 0])));
        }
        for d in (2 * k - 2..k + r).filter(|_| k >= 2) {
            requests.push(request(PmMsr, [k, r, d, 0]));
            for assignment in [Assignment::default(), Assignment::Sys, Assignment::Cyc] {
                requests.push(request(PmRbt, [k, r, d, 0]));
                requests.last_mut().unwrap().assignment = assignment;
            }
            for t in 2..=k + r - d {
                requests.push(request(Beehive, [k, r, d, t]));
                requests.extend((d > 2 * k - 2).then(|| request(BeehiveMds, [k, r, d, t])));
            }
        }
        specs.extend(requests.iter().map(build));
    }
    specs
}

/// Codes too wide to try every loss on, up to the limits of each family.
pub fn large_codes() -> Vec<Code> {
    use CodeKind::*;
    [
        (Rs, [40, 24, 0, 0]),
        (Rs, [1, 63, 0, 0]),
        (PmRbt, [6, 6, 11, 0]),
        (PmRbt, [6, 9, 11, 0]),
        (PmRbt, [12, 12, 0, 0]),
        (PmMsr, [8, 8, 15, 0]),
        (Clay, [8, 4, 0, 0]),
        (Clay, [10, 4, 0, 0]),
        (Clay, [12, 2, 0, 0]),
        (Clay, [9, 8, 0, 0]),
        (Butterfly, [8, 2, 0, 0]),
        (Beehive, [6, 8, 11, 3]),
        (BeehiveMds, [6, 9, 11, 4]),
    ]
    .map(|(kind, parameters)| code(kind, parameters))
    .into()
}

pub fn random_bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Every ascending choice of `size` out of `0..n`.
pub fn subsets(n: usize, size: usize) -> impl Iterator<Item = Vec<usize>> {
    let masks = (0..1u32 << n).filter(move |mask| mask.count_ones() as usize == size);
    masks.map(move |mask| (0..n).filter(|i| mask >> i & 1 == 1).collect())
}

/// A random ascending choice of `size` out of `0..n`.
pub fn sample(rng: &mut fastrand::Rng, n: usize, size: usize) -> Vec<usize> {
    let mut chosen = rng.choose_multiple(0..n, size);
    chosen.sort_unstable();
    chosen
}

/// Availability flags with the `lost` blocks missing.
pub fn without(code: &Code, lost: &[usize]) -> Vec<bool> {
    (0..code.n()).map(|block| !lost.contains(&block)).collect()
}

/// The indices of all the sub-blocks of some blocks.
pub fn sub_blocks(code: &Code, blocks: &[usize]) -> Vec<usize> {
    blocks
        .iter()
        .flat_map(|block| block * code.alpha()..(block + 1) * code.alpha())
        .collect()
}

/// Runs a plan on the sub-blocks of a stripe, into buffers that start out dirty.
pub fn run(plan: &Plan, stripe: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let inputs: Vec<&[u8]> = plan
        .inputs()
        .iter()
        .map(|&index| &stripe[index][..])
        .collect();
    let mut outputs = vec![vec![0xEE; stripe[0].len()]; plan.outputs().len()];
    let mut slices: Vec<&mut [u8]> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
    plan.run(&inputs, &mut slices).unwrap();
    outputs
}

/// All the sub-blocks of a stripe of random data, `len` bytes each.
pub fn stripe(code: &Code, len: usize) -> Vec<Vec<u8>> {
    let data = random_bytes(code.data_sub_blocks() * len, 7);
    let mut stripe: Vec<Vec<u8>> = data.chunks(len).map(<[u8]>::to_vec).collect();
    stripe.extend(run(&code.encoder(), &stripe));
    stripe
}
