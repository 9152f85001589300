//! Reproduces the papers' figures by running the codes and counting the bytes in real buffers.
//!
//! `cargo bench --bench papers` prints the tables of `docs/codes.md`. With `-- --chart FILE` it
//! also draws the chart. Every repaired block is compared with the original.

mod chart;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/codes/support.rs"]
mod support;

use regenfs::code::CodeKind::*;
use regenfs::code::model::System;
use regenfs::code::{Assignment, Code};
use support::*;

const BLOCK_MIB: f64 = 16.0;

fn main() -> std::io::Result<()> {
    let repairs = single_repairs();
    product_matrix_work();
    helper_assignment();
    beehive();
    system_model();
    match std::env::args().skip_while(|arg| arg != "--chart").nth(1) {
        Some(path) => std::fs::write(path, chart::draw(&repairs)),
        None => Ok(()),
    }
}

fn heading(title: &str, columns: &[&str]) {
    println!("\n### {title}\n\n| {} |", columns.join(" | "));
    println!("{}|", "|---".repeat(columns.len()));
}

fn single_repairs() -> Vec<chart::Row> {
    // The last column is the MiB read and sent according to the code's paper. For Butterfly that
    // is half of each survivor.
    let cases = [
        (Rs, 6, 6, Some([96.0, 96.0])),
        (PmMsr, 6, 6, Some([176.0, 29.7])),
        (PmRbt, 6, 6, Some([29.7, 29.7])),
        (Rs, 4, 2, None),
        (Butterfly, 4, 2, Some([40.0, 40.0])),
        (Clay, 4, 2, None),
        (Rs, 8, 4, None),
        (Clay, 8, 4, None),
    ];
    heading(
        "One repair",
        &["code", "MiB read", "paper", "MiB sent", "paper", "bound"],
    );
    let measure = |(kind, k, r, paper): (_, usize, usize, Option<[f64; 2]>)| {
        let code = code(kind, [k, r, 0, 0]);
        let sub_block = ((BLOCK_MIB as usize) << 20).div_ceil(code.alpha());
        let traffic = repair(&code, &blocks(&code, sub_block), &[0], &[]);
        let [read, sent] = [traffic.read, traffic.sent].map(|blocks| blocks * BLOCK_MIB);
        let [paper_read, paper_sent] =
            paper.map_or_else(Default::default, |mib| mib.map(|mib| format!("{mib:.1}")));
        let bound = BLOCK_MIB * (k + r - 1) as f64 / r as f64;
        let label = code.spec().to_string();
        println!("| {label} | {read:.1} | {paper_read} | {sent:.1} | {paper_sent} | {bound:.1} |");
        chart::Row {
            label,
            ours: [read, sent],
            paper,
        }
    };
    cases.into_iter().map(measure).collect()
}

fn traffic(code: &Code, lost: &[usize]) -> Traffic {
    repair(code, &blocks(code, 4096), lost, &[])
}

fn product_matrix_work() {
    heading(
        "Product-matrix codes by width",
        &[
            "n, k, d",
            "blocks read: pm-rbt / pm-msr / rs",
            "multiplies per data byte: pm-rbt / pm-msr / rs",
        ],
    );
    for k in [2, 3, 6, 8] {
        let d = 2 * k - 1;
        let codes = [
            pm_rbt([k, k, d], Assignment::Sys),
            code(PmMsr, [k, k, d, 0]),
            code(Rs, [k, k, 0, 0]),
        ];
        let column = |figure: fn(&Code) -> String| codes.each_ref().map(figure).join(" / ");
        println!(
            "| {}, {k}, {d} | {} | {} |",
            2 * k,
            column(|code| format!("{:.2}", traffic(code, &[0]).read)),
            column(|code| format!("{:.1}", products_per_byte(code))),
        );
    }
}

fn helper_assignment() {
    heading(
        "Helper assignment",
        &["assignment", "helpers of each block", "blocks read"],
    );
    let (delta, p) = (0.25, 0.03);
    for (name, assignment) in [
        ("optimal", Assignment::Optimal { delta, p }),
        ("sys", Assignment::Sys),
        ("cyc", Assignment::Cyc),
    ] {
        let code = pm_rbt([6, 9, 11], assignment);
        let counts = helper_counts(code.spec());
        let counts: Vec<String> = counts.iter().map(usize::to_string).collect();
        let reads = simulated_reads(&code, delta, p, 2000);
        println!("| `{name}` | {} | {reads:.2} |", counts.join(" "));
    }
}

fn beehive() {
    heading(
        "Three repairs together",
        &["code", "α", "B", "blocks read", "blocks sent"],
    );
    for code in [
        code(Rs, [4, 6, 0, 0]),
        code(PmMsr, [4, 6, 7, 0]),
        code(Beehive, [4, 6, 7, 3]),
        code(BeehiveMds, [4, 6, 7, 3]),
    ] {
        let (spec, alpha, data) = (code.spec(), code.alpha(), code.data_sub_blocks());
        let (read, sent) = match spec.kind() {
            Beehive | BeehiveMds => together(&code, 3),
            _ => separately(&code, 3),
        };
        println!("| {spec} | {alpha} | {data} | {read:.2} | {sent:.2} |");
    }

    heading("Beehive's savings", &["figure", "paper", "ours"]);
    let row = |figure: &str, paper: f64, ours: f64, other: f64| {
        println!(
            "| {figure} | {paper:.1}% | {:.1}% |",
            100.0 * (1.0 - ours / other)
        );
    };
    let ours = together(&code(Beehive, [3, 3, 4, 2]), 2);
    let msr = separately(&code(PmMsr, [3, 3, 4, 0]), 2);
    row(
        "3+3, d = 4, t = 2: read less than `pm-msr`",
        50.0,
        ours.0,
        msr.0,
    );
    row(
        "3+3, d = 4, t = 2: sent less than `pm-msr`",
        16.6,
        ours.1,
        msr.1,
    );
    let wide = code(Beehive, [4, 9, 7, 6]);
    let ours = together(&wide, 6);
    let msr = separately(&code(PmMsr, [4, 9, 7, 0]), 6);
    let rs = separately(&code(Rs, [4, 9, 0, 0]), 6);
    row(
        "4+9, d = 7, t = 6: read less than `pm-msr`",
        83.3,
        ours.0,
        msr.0,
    );
    row(
        "4+9, d = 7, t = 6: sent less than `pm-msr`",
        23.8,
        ours.1,
        msr.1,
    );
    row("4+9, d = 7, t = 6: read less than `rs`", 70.8, ours.0, rs.0);
    row("4+9, d = 7, t = 6: sent less than `rs`", 55.6, ours.1, rs.1);
    let [held, full] = [wide.data_sub_blocks(), 4 * wide.alpha()].map(|count| count as f64);
    row("4+9, d = 7, t = 6: holds less than `rs`", 13.9, held, full);
}

/// Blocks read and sent by one joint repair of the first `t` blocks.
fn together(code: &Code, t: usize) -> (f64, f64) {
    let Traffic { read, sent } = traffic(code, &Vec::from_iter(0..t));
    (read, sent)
}

/// The same when each block's repair reads for itself, as in the Beehive paper's baselines.
fn separately(code: &Code, t: usize) -> (f64, f64) {
    let (blocks, missing) = (blocks(code, 4096), Vec::from_iter(0..t));
    let each = (0..t).map(|lost| repair(code, &blocks, &[lost], &missing));
    each.fold((0.0, 0.0), |sum, one| (sum.0 + one.read, sum.1 + one.sent))
}

fn system_model() {
    heading("The system model", &["figure", "paper", "ours"]);
    let system = |p| System { n: 32, k: 16, p };
    let best_d = |p| system(p).best_d(System::msr_cost);
    let cost = |p| system(p).msr_cost(best_d(p));
    for (p, d, gain) in [(0.99, 29, 10), (0.7, 19, 3)] {
        println!("| best d at p = {p} | {d} | {} |", best_d(p));
        println!(
            "| times cheaper than `rs` at p = {p} | {gain} | {:.1} |",
            1.0 / cost(p)
        );
    }
    let penalty = system(0.99).msr_cost(31) / cost(0.99);
    println!("| cost of d = 31 over d = 29 at p = 0.99 | over 2 | {penalty:.1} |");
    for (p, paper) in [(0.99, 80), (0.5, 10)] {
        let gain = 100.0 * (cost(p) / system(p).adaptive_cost() - 1.0);
        println!("| gain of an adaptive code at p = {p} | {paper}% | {gain:.0}% |");
    }
    let total = |&n: &usize| System { n, k: 16, p: 1.0 }.system_cost();
    let best_n = (17..64).min_by(|a, b| total(a).total_cmp(&total(b)));
    let best_n = best_n.expect("the range is not empty");
    println!("| best n at p = 1 | k + √(k² − k) = 31.5 | {best_n} |");
}
