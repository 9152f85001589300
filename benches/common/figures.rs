//! Taking turns, medians and ratios.

use anyhow::Result;

pub struct Ratio {
    pub label: String,
    pub value: f64,
    /// The least that it should be.
    pub target: Option<f64>,
}

impl Ratio {
    pub fn new(label: &str, value: f64, target: impl Into<Option<f64>>) -> Ratio {
        Ratio {
            label: label.to_owned(),
            value,
            target: target.into(),
        }
    }
}

/// Lets `contenders` take turns for `RUNS` rounds (default 5). Returns each one's medians.
pub fn medians<const N: usize>(
    contenders: usize,
    mut measure: impl FnMut(usize) -> Result<[f64; N]>,
) -> Result<Vec<[f64; N]>> {
    let rounds = std::env::var("RUNS")
        .map_or(Ok(5), |runs| runs.parse::<usize>())?
        .max(1);
    let mut samples = vec![Vec::new(); contenders];
    for round in 0..rounds {
        // Whoever goes first may have an advantage, so that rotates.
        for contender in (0..contenders).map(|turn| (turn + round) % contenders) {
            let figures = measure(contender)?;
            eprintln!("  round {round}, contender {contender}: {figures:.1?}");
            samples[contender].push(figures);
        }
    }
    let median = |runs: &[[f64; N]], column: usize| {
        let mut values: Vec<f64> = runs.iter().map(|run| run[column]).collect();
        values.sort_by(f64::total_cmp);
        (values[(rounds - 1) / 2] + values[rounds / 2]) / 2.0
    };
    Ok(samples
        .iter()
        .map(|runs| std::array::from_fn(|column| median(runs, column)))
        .collect())
}

pub fn print_table<const N: usize>(columns: [&str; N], names: &[&str], rows: &[[f64; N]]) {
    println!("\n| | {} |\n|---|{}", columns.join(" | "), "--:|".repeat(N));
    for (name, row) in names.iter().zip(rows) {
        let cell = |value: f64| format!("{value:.*}", if value < 20.0 { 2 } else { 0 });
        println!("| {name} | {} |", row.map(cell).join(" | "));
    }
}

pub fn print_ratios(ratios: &[Ratio]) {
    println!("\n| ratio | measured | target |\n|---|--:|--:|");
    for Ratio {
        label,
        value,
        target,
    } in ratios
    {
        let target = target.map_or(String::new(), |target| {
            format!("{target}{}", if *value < target { ", missed" } else { "" })
        });
        println!("| {label} | {value:.2} | {target} |");
    }
}
