//! How long a degraded pool waits for its code: building it, then planning the first read.
//!
//! Tries every layout that `auto` picks on 3 to 24 disks, prints the slowest, and fails if it
//! takes a second. Run it with `cargo bench --bench first_plan`.

use std::process::ExitCode;
use std::time::{Duration, Instant};

use regenfs::code::{Code, CodeError, CodeRequest, CodeSpec};

const LIMIT: Duration = Duration::from_secs(1);

fn main() -> Result<ExitCode, CodeError> {
    println!("| block size | layouts | slowest | disks missing | ms |");
    println!("|---|---|---|---|---|");
    let mut verdict = ExitCode::SUCCESS;
    // From 64 MiB on, the block size no longer rules out any code.
    for block_mib in [8, 64] {
        let (mut layouts, mut slowest) = (0, (Duration::ZERO, String::new(), 0));
        for (k, r) in (3..=24).flat_map(|n| (1..n).map(move |k| (k, n - k))) {
            let mut request = CodeRequest::new(k, r);
            request.block_size = block_mib << 20;
            let spec = CodeSpec::choose(&request)?;
            layouts += 1;
            for losses in [1, r.div_ceil(2), r] {
                // Adjacent disks, then disks spread over the stripe.
                for step in [1, (k + r) / losses] {
                    let lost: Vec<usize> = (0..losses).map(|i| i * step).collect();
                    slowest = slowest.max((first_plan(&spec, &lost)?, spec.to_string(), losses));
                }
            }
        }
        let (time, spec, losses) = slowest;
        let ms = time.as_millis();
        println!("| {block_mib} MiB | {layouts} | {spec} | {losses} | {ms} |");
        if time >= LIMIT {
            verdict = ExitCode::FAILURE;
        }
    }
    Ok(verdict)
}

/// The time from a stored spec to a plan for all of the `lost` blocks.
fn first_plan(spec: &CodeSpec, lost: &[usize]) -> Result<Duration, CodeError> {
    let start = Instant::now();
    let code = Code::new(spec)?;
    let available: Vec<bool> = (0..code.n()).map(|block| !lost.contains(&block)).collect();
    let wanted: Vec<usize> = (0..code.n() * code.alpha())
        .filter(|index| !available[index / code.alpha()])
        .collect();
    code.plan(&wanted, &available)?;
    Ok(start.elapsed())
}
