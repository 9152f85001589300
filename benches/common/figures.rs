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

/// `RUNS`, or else the `usual` number.
pub fn rounds(usual: usize) -> Result<usize> {
    Ok(std::env::var("RUNS")
        .map_or(Ok(usual), |runs| runs.parse())?
        .max(1))
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Lets `contenders` take turns for five [`rounds`]. Returns each one's medians.
pub fn medians<const N: usize>(
    contenders: usize,
    mut measure: impl FnMut(usize) -> Result<[f64; N]>,
) -> Result<Vec<[f64; N]>> {
    let mut samples = vec![Vec::new(); contenders];
    for round in 0..rounds(5)? {
        // Whoever goes first may have an advantage, so that rotates.
        for contender in (0..contenders).map(|turn| (turn + round) % contenders) {
            let figures = measure(contender)?;
            eprintln!("  round {round}, contender {contender}: {figures:.1?}");
            samples[contender].push(figures);
        }
    }
    Ok(samples
        .iter()
        .map(|runs| std::array::from_fn(|column| median(runs.iter().map(|run| run[column]))))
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
    if ratios.is_empty() {
        return;
    }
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
