//! `regenfs plan`: compares the layouts for a number of disks, and recommends one.

use std::path::PathBuf;

use serde::Serialize;

use super::table::table;
use super::{plan_sizes, say};
use crate::code::model::System;
use crate::code::survey::{Layout, survey};
use crate::ids::MAX_DISKS;
use crate::pool::usual_block_size;
use crate::text;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Sizes are decimal, as drives are sold: 4T is 4TB, and less than 4TiB.

Examples:
  regenfs plan --parity 2 16T 12T 8T 8T 4T 2T
  regenfs plan /mnt/disk*
  regenfs plan --disks 6
  regenfs plan --disks 12 --parity 4 --availability 0.99"
)]
pub struct Args {
    /// The size of each disk, or a directory on each; or how many there are, if they are of one size
    #[arg(
        value_name = "SIZE | DIR | N",
        required_unless_present = "disks",
        conflicts_with = "disks"
    )]
    given: Vec<PathBuf>,
    /// How many disks the pool will have
    #[arg(long, value_name = "N")]
    disks: Option<usize>,
    /// Show only layouts that survive the loss of R disks, with every code that suits local disks
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// Also model repairs when each disk is up with this chance, such as 0.99 or 99%
    #[arg(long, value_name = "P", value_parser = parse_chance)]
    availability: Option<f64>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    disks: usize,
    layouts: Vec<Layout>,
    /// The command that makes the recommended layout.
    create: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    model: Vec<Forecast>,
}

/// The system model for one split of the disks. Costs are blocks transferred per repair.
#[derive(Serialize)]
struct Forecast {
    data: usize,
    parity: usize,
    availability: f64,
    /// 1 − `availability`, which keeps its digits when that rounds to 1.
    unavailability: f64,
    best_d: usize,
    repair_cost: f64,
    min_bandwidth_cost: f64,
    /// The size of a minimum-bandwidth code's blocks, beside ours.
    min_bandwidth_space: f64,
    adaptive_cost: f64,
}

/// Prints the comparison. It reads and writes no disk.
pub fn run(args: Args) -> anyhow::Result<()> {
    let count = args
        .given
        .first()
        .filter(|_| args.given.len() == 1)
        .and_then(|it| it.to_str()?.parse().ok());
    let Some(disks) = args.disks.or(count) else {
        anyhow::ensure!(
            args.availability.is_none(),
            "--availability needs a number of disks, as in `regenfs plan 6`"
        );
        return plan_sizes::run(&args.given, args.parity, args.json);
    };
    anyhow::ensure!(
        (2..=MAX_DISKS).contains(&disks),
        "a pool has from 2 to {MAX_DISKS} disks, not {disks}"
    );
    let layouts = survey(disks, args.parity, usual_block_size(disks))?;
    let chosen = layouts.iter().find(|layout| layout.recommended);
    let chosen = chosen.expect("a survey recommends a layout");
    let verdict = format!("Recommended (*): {}", chosen.name);
    let create = format!(
        "regenfs create --parity {} DISK1 ... DISK{}",
        chosen.parity, disks
    );
    let splits = layouts.chunk_by(|a, b| a.parity == b.parity);
    let model = splits
        .filter_map(|split| Some(forecast(&split[0], args.availability?)))
        .collect();
    let report = Report {
        disks,
        layouts,
        create,
        model,
    };

    let text = if args.json {
        serde_json::to_string_pretty(&report)?
    } else {
        let mut parts = vec![layout_table(&report.layouts)];
        parts.extend(args.availability.map(|p| model_table(&report.model, p)));
        parts.push(format!("{verdict}\n  {}", report.create));
        parts.join("\n\n")
    };
    say!("{text}");
    Ok(())
}

fn parse_chance(text: &str) -> Result<f64, String> {
    let chance = match text.strip_suffix('%') {
        Some(percent) => format!("{percent}e-2").parse::<f64>(),
        None => text.parse(),
    };
    chance
        .ok()
        .filter(|chance| (0.0..=1.0).contains(chance))
        .ok_or_else(|| "give a chance from 0 to 1, such as 0.99 or 99%".to_owned())
}

fn forecast(layout: &Layout, p: f64) -> Forecast {
    let (n, k) = (layout.data + layout.parity, layout.data);
    let system = System { n, k, p };
    let (best_d, mbr_d) = (
        system.best_d(System::msr_cost),
        system.best_d(System::mbr_cost),
    );
    let blocks = |share: f64| share * k as f64;
    let unavailability = system.unavailability().min(1.0);
    Forecast {
        data: k,
        parity: layout.parity,
        availability: 1.0 - unavailability,
        unavailability,
        best_d,
        repair_cost: blocks(system.msr_cost(best_d)),
        min_bandwidth_cost: blocks(system.mbr_cost(mbr_d)),
        min_bandwidth_space: blocks(system.mbr_block(mbr_d)),
        adaptive_cost: blocks(system.adaptive_cost()),
    }
}

fn layout_table(layouts: &[Layout]) -> String {
    let header = [
        "  layout",
        "usable",
        "survives",
        "data rebuild",
        "parity rebuild",
        "disk time",
        "20 TB",
        "small read",
    ];
    let rows = layouts.iter().map(|layout| {
        [
            format!(
                "{} {}",
                if layout.recommended { '*' } else { ' ' },
                layout.name
            ),
            format!("{:.0}%", 100.0 * layout.usable),
            layout.parity.to_string(),
            format!("{:.2}", layout.data_rebuild_reads),
            format!("{:.2}", layout.parity_rebuild_reads),
            format!("{:.2}", layout.helper_time),
            format!("{:.0} h", layout.rebuild_hours),
            layout.small_degraded_reads.to_string(),
        ]
    });
    format!(
        "{}

survives: disks that may be lost at once
rebuild: bytes read per byte rebuilt, for the average disk of that kind
disk time: how long the other hard disks are busy with a data rebuild, beside rs, in blocks of {}
20 TB: how long it takes to rebuild a full hard disk of that size onto a new one
small read: reads needed for 4 KiB of a missing data disk",
        table(header, &[0], rows),
        text::size(layouts[0].block_size)
    )
}

fn model_table(model: &[Forecast], p: f64) -> String {
    let header = [
        "  disks",
        "data available",
        "best d",
        "repair",
        "min-bandwidth",
        "adaptive",
    ];
    let rows = model.iter().map(|row| {
        [
            format!("  {}+{}", row.data, row.parity),
            availability_percent(row.unavailability),
            row.best_d.to_string(),
            format!("{:.2}", row.repair_cost),
            format!(
                "{:.2} ({:.2}x)",
                row.min_bandwidth_cost, row.min_bandwidth_space
            ),
            format!("{:.2}", row.adaptive_cost),
        ]
    });
    format!(
        "With each disk up with chance {p}:

{}

repair: blocks that an ideal code with the best d helpers transfers, on average
min-bandwidth: the same for a code that takes more space (so many times more)
adaptive: the same for a code in which every disk that is up helps",
        table(header, &[0], rows)
    )
}

/// Shows two digits after the nines, so that a small risk never rounds to none.
fn availability_percent(unavailability: f64) -> String {
    if unavailability == 0.0 {
        return "100%".to_owned();
    }
    if unavailability < 1e-12 {
        return ">99.9999999999%".to_owned();
    }
    let decimals = (-unavailability.log10()).floor() as usize;
    format!("{:.decimals$}%", 100.0 * (1.0 - unavailability))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_risk_never_rounds_to_none() {
        assert_eq!(
            [1.0, 0.25, 0.00123, 1.4e-9, 1e-30, 0.0].map(availability_percent),
            [
                "0%",
                "75%",
                "99.88%",
                "99.99999986%",
                ">99.9999999999%",
                "100%"
            ]
        );
    }
}
