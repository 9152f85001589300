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

/// What a repair cost, in blocks' worth of real buffers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traffic {
    pub read: f64,
    pub sent: f64,
}

/// The blocks of a stripe of random data with sub-blocks of `len` bytes.
pub fn blocks(code: &Code, len: usize) -> Vec<Vec<u8>> {
    code.encode(&random_bytes(code.data_sub_blocks() * len, 7))
        .unwrap()
}

/// Repairs the `lost` blocks step by step without the `absent` ones, and checks the results.
pub fn repair(code: &Code, blocks: &[Vec<u8>], lost: &[usize], absent: &[usize]) -> Traffic {
    let steps = code.repair(lost, &without(code, absent)).unwrap();
    let stored: Vec<&[u8]> = blocks
        .iter()
        .flat_map(|b| b.chunks(b.len() / code.alpha()))
        .collect();
    let (mut read, mut messages) = (0, Vec::new());
    for helper in steps.helpers() {
        assert!(!lost.contains(&helper) && !absent.contains(&helper));
        assert!(
            steps
                .reads(helper)
                .iter()
                .all(|index| index / code.alpha() == helper)
        );
        let buffers: Vec<&[u8]> = steps
            .reads(helper)
            .iter()
            .map(|&index| stored[index])
            .collect();
        read += buffers.iter().map(|buffer| buffer.len()).sum::<usize>();
        messages.extend(steps.help(helper, &buffers).unwrap());
    }
    let exchanged: Vec<_> = lost
        .iter()
        .flat_map(|&block| steps.exchange(block, &messages).unwrap())
        .collect();
    messages.extend(exchanged);
    messages.reverse();
    for &block in lost {
        assert!(
            steps.finish(block, &messages).unwrap() == blocks[block],
            "{code:?} repairing {lost:?}"
        );
    }
    let sent: usize = messages.iter().map(|message| message.bytes.len()).sum();
    let block_len = blocks[0].len() as f64;
    Traffic {
        read: read as f64 / block_len,
        sent: sent as f64 / block_len,
    }
}

/// Blocks read by the average repair, with parity repairs `delta` times as frequent as data
/// repairs and each helper absent with probability `p`. Every code meets the same absences.
pub fn simulated_reads(code: &Code, delta: f64, p: f64, trials: usize) -> f64 {
    let mut rng = fastrand::Rng::with_seed(4);
    let mut total = 0.0;
    for _ in 0..trials {
        let available: Vec<bool> = (0..code.n()).map(|_| rng.f64() >= p).collect();
        for block in 0..code.n() {
            let steps = code.repair(&[block], &available).unwrap();
            let reads: usize = (0..code.n()).map(|helper| steps.reads(helper).len()).sum();
            total += reads as f64 * if block < code.k() { 1.0 } else { delta };
        }
    }
    total / (trials * code.alpha()) as f64 / (code.k() as f64 + delta * code.r() as f64)
}

/// Multiplications that encoding does per byte of data, counting each XOR as one.
pub fn products_per_byte(code: &Code) -> f64 {
    code.encoder().products() as f64 / code.data_sub_blocks() as f64
}

/// The block that each sub-block of a `pm-rbt` code helps.
pub fn helps(spec: &CodeSpec) -> Vec<usize> {
    serde_json::from_value(serde_json::to_value(spec).unwrap()["helps"].take()).unwrap()
}

/// How many helpers are assigned to each block of a `pm-rbt` code.
pub fn helper_counts(spec: &CodeSpec) -> Vec<usize> {
    let mut counts = vec![0; spec.n()];
    helps(spec).into_iter().for_each(|block| counts[block] += 1);
    counts
}

/// The parity rows of the generator matrix: the result of encoding the identity.
pub fn generator(code: &Code) -> Vec<Vec<u8>> {
    let size = code.data_sub_blocks();
    let identity: Vec<Vec<u8>> = (0..size)
        .map(|i| (0..size).map(|j| u8::from(i == j)).collect())
        .collect();
    run(&code.encoder(), &identity)
}
