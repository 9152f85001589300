//! Our codes beside ISA-L's Reed-Solomon of the same k and r, on one thread.
//!
//! Both sides work on the same memory, take turns, and are timed by the thread's CPU clock. Each
//! side's output is checked after it is timed. Prints a Markdown table, and fails if a ratio is
//! below its target. Each vector kernel that the CPU supports has its own rows, and an argument
//! selects the rows whose label contains it.

mod isal;

use std::process::ExitCode;

use regenfs::code::{Code, CodeKind, CodeRequest, CodeSpec, Plan};
use regenfs::gf::kernel::Kernel;
use regenfs::gf::mul;
use rustix::time::{ClockId, clock_gettime};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const ROUNDS: usize = 21;
/// Each timing repeats its operation until this much data is covered.
const BYTES_PER_TIMING: usize = 192 * MIB;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Task {
    Encode,
    /// Rebuild block 0 with all the others present.
    Repair,
}

/// (task, code, k, r, block size, least acceptable ratio)
type Case = (Task, CodeKind, usize, usize, usize, Option<f64>);

const CASES: &[Case] = {
    use {CodeKind::*, Task::*};
    &[
        (Encode, Rs, 4, 2, 64 * KIB, Some(1.0)),
        (Encode, Rs, 3, 3, 64 * KIB, Some(1.0)),
        (Encode, Rs, 6, 6, 64 * KIB, Some(1.0)),
        (Encode, Rs, 10, 4, 64 * KIB, Some(1.0)),
        (Encode, Rs, 4, 2, 16 * MIB, Some(1.1)),
        (Encode, Rs, 3, 3, 16 * MIB, Some(1.1)),
        (Encode, Rs, 6, 6, 16 * MIB, Some(1.1)),
        (Encode, Rs, 10, 4, 16 * MIB, Some(1.1)),
        (Encode, PmRbt, 6, 6, 16 * MIB, Some(0.7)),
        (Repair, PmRbt, 6, 6, 16 * MIB, Some(1.5)),
        (Encode, Clay, 4, 2, 16 * MIB, Some(0.7)),
        (Repair, Clay, 4, 2, 16 * MIB, Some(1.3)),
        (Encode, PmRbt, 3, 3, 16 * MIB, None),
        (Encode, Clay, 8, 4, 16 * MIB, Some(0.65)),
        (Repair, Clay, 8, 4, 16 * MIB, None),
        (Encode, Butterfly, 4, 2, 16 * MIB, None),
        (Encode, PmMsr, 6, 6, 16 * MIB, None),
    ]
};

fn main() -> ExitCode {
    let filter = std::env::args().nth(1).unwrap_or_default();
    println!("Medians of {ROUNDS} rounds. ISA-L always takes its best kernel.\n");
    println!("| kernel | task | code | block | regenfs GB/s | ISA-L GB/s | ratio | target |");
    println!("|---|---|---|---|---|---|---|---|");
    let (mut verdict, mut kernels) = (ExitCode::SUCCESS, Kernel::supported());
    // The scalar one would take minutes.
    kernels.truncate(kernels.len().max(2) - 1);
    let rows = kernels
        .iter()
        .flat_map(|kernel| CASES.iter().map(move |case| (*kernel, case)));
    for (kernel, &(task, kind, k, r, block_size, target)) in rows {
        let target = target.filter(|_| kernel.name() == Kernel::best().name());
        let mut request = CodeRequest::new(k, r);
        request.kind = Some(kind);
        let spec = CodeSpec::choose(&request).expect("the cases exist");
        let size = match block_size {
            MIB.. => format!("{} MiB", block_size / MIB),
            _ => format!("{} KiB", block_size / KIB),
        };
        let label = format!(
            "{} | {} | {spec} | {size}",
            kernel.name(),
            format!("{task:?}").to_lowercase()
        );
        if !label.contains(&filter) {
            continue;
        }
        let rounds = compare(
            kernel,
            task,
            &Code::new(&spec).expect("the spec is valid"),
            block_size,
        );
        let ours = median(rounds.iter().map(|round| round.0));
        let theirs = median(rounds.iter().map(|round| round.1));
        let ratio = median(rounds.iter().map(|round| round.0 / round.1));
        let target = match target {
            Some(target) if ratio < target => {
                verdict = ExitCode::FAILURE;
                format!("{target}, missed")
            }
            Some(target) => format!("{target}"),
            None => String::new(),
        };
        println!("| {label} | {ours:.1} | {theirs:.1} | {ratio:.2} | {target} |");
    }
    verdict
}

/// Each round's speeds, ours and ISA-L's, in GB/s of data encoded or of block rebuilt.
fn compare(kernel: Kernel, task: Task, code: &Code, block_size: usize) -> Vec<(f64, f64)> {
    let (n, k, r, alpha) = (code.n(), code.k(), code.r(), code.alpha());
    let sub_block = (block_size / alpha).next_multiple_of(PAGE);
    let block = sub_block * alpha;
    // A stripe, then room for the rebuilt block.
    let mut memory = vec![0; (n + 1) * block + PAGE];
    fastrand::Rng::with_seed(1).fill(&mut memory);
    let start = memory.as_ptr().align_offset(PAGE);
    let memory = &mut memory[start..][..(n + 1) * block];
    let (data, rest) = memory.split_at_mut(k * block);
    run(
        kernel,
        &code.encoder(),
        &pieces(data, sub_block),
        &mut pieces_mut(&mut rest[..r * block], sub_block),
    );

    let all_but_first: Vec<bool> = (0..n).map(|i| i != 0).collect();
    let repairer = code
        .plan(&Vec::from_iter(0..alpha), &all_but_first)
        .expect("one loss");
    let (plan, coder, first_input, first_output, bytes) = match task {
        Task::Encode => (code.encoder(), isal::Coder::encoder(k, r), 0, k, k * block),
        Task::Repair => (repairer.clone(), isal::Coder::repairer(k, r), 1, n, block),
    };
    let (sources, targets) = memory.split_at_mut(first_output * block);
    let targets = &mut targets[..coder.matrix().rows() * block];
    let our_inputs = select(&plan, sources, sub_block);
    let their_inputs = &pieces(sources, block)[first_input..][..k];

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let theirs = speed(
            bytes,
            coder.bind(their_inputs, &mut pieces_mut(targets, block)),
        );
        for (row, output) in targets.chunks(block).enumerate() {
            let terms = coder.matrix()[row].iter().zip(their_inputs);
            assert_eq!(
                output[block - 1],
                terms.fold(0, |sum, (&c, input)| sum ^ mul(c, input[block - 1]))
            );
        }
        let mut outputs = pieces_mut(targets, sub_block);
        rounds.push((
            speed(bytes, || run(kernel, &plan, &our_inputs, &mut outputs)),
            theirs,
        ));
    }

    let (stripe, rebuilt) = memory.split_at_mut(n * block);
    if task == Task::Encode {
        run(
            kernel,
            &repairer,
            &select(&repairer, stripe, sub_block),
            &mut pieces_mut(rebuilt, sub_block),
        );
    }
    assert!(rebuilt == &stripe[..block], "{code:?} gave wrong bytes");
    rounds
}

fn pieces(bytes: &[u8], len: usize) -> Vec<&[u8]> {
    bytes.chunks(len).collect()
}

fn pieces_mut(bytes: &mut [u8], len: usize) -> Vec<&mut [u8]> {
    bytes.chunks_mut(len).collect()
}

/// The sub-blocks of a stripe that a plan reads.
fn select<'a>(plan: &Plan, stripe: &'a [u8], sub_block: usize) -> Vec<&'a [u8]> {
    plan.inputs()
        .iter()
        .map(|index| &stripe[index * sub_block..][..sub_block])
        .collect()
}

fn run(kernel: Kernel, plan: &Plan, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    plan.run_on(kernel, inputs, outputs)
        .expect("the buffers fit the plan");
}

/// GB/s for an operation on `bytes`. One untimed call clears what the other side left in cache.
fn speed(bytes: usize, mut operation: impl FnMut()) -> f64 {
    let cpu_nanoseconds = || {
        let now = clock_gettime(ClockId::ThreadCPUTime);
        now.tv_sec * 1_000_000_000 + now.tv_nsec
    };
    let repeats = BYTES_PER_TIMING.div_ceil(bytes);
    operation();
    let start = cpu_nanoseconds();
    (0..repeats).for_each(|_| operation());
    (repeats * bytes) as f64 / (cpu_nanoseconds() - start) as f64
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
