//! `regenfs iostat`.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::table::table;
use crate::control::client::Client;
use crate::control::search;
use crate::daemon::status::Status;
use crate::meter::{Tally, Traffic};
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "The first row is what programs ask of the pool. The others are what it asks of its disks.\n\nExample:\n  regenfs iostat /mnt/pool 5"
)]
pub struct Args {
    /// Print JSON, one line for each report
    #[arg(long)]
    json: bool,
    /// End after so many reports
    #[arg(long, value_name = "N", requires = "seconds")]
    count: Option<u64>,
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
    /// Report on each span of this length [default: one report, on the time since the mount]
    #[arg(value_parser = span)]
    seconds: Option<Duration>,
}

fn span(typed: &str) -> Result<Duration, &'static str> {
    let seconds = typed
        .parse()
        .ok()
        .filter(|it| (0.1..1e6).contains(it))
        .map(Duration::from_secs_f64);
    (seconds.or(text::parse_span(typed).filter(|it| !it.is_zero())))
        .ok_or("give a number of seconds, from 0.1 on")
}

/// The field names here are those of `iostat --json`, and so are fixed.
#[derive(Serialize)]
struct Rates {
    requests_per_second: f64,
    bytes_per_second: f64,
    mean_seconds: Option<f64>,
}

#[derive(Serialize)]
struct Row {
    /// `None` for the pool.
    slot: Option<u8>,
    path: String,
    read: Rates,
    write: Rates,
    sync: Rates,
}

/// Counters that have gone back belong to a new mount or a new disk.
fn rates(then: Tally, now: Tally, seconds: f64) -> Rates {
    let then = if now.requests < then.requests || now.bytes < then.bytes {
        Tally::default()
    } else {
        then
    };
    let requests = (now.requests - then.requests) as f64;
    Rates {
        requests_per_second: requests / seconds,
        bytes_per_second: (now.bytes - then.bytes) as f64 / seconds,
        mean_seconds: (requests > 0.0).then(|| (now.seconds - then.seconds) / requests),
    }
}

fn traffic(status: &Status) -> impl Iterator<Item = (Option<u8>, String, Traffic)> {
    let disks = status
        .disks
        .iter()
        .chain(&status.leaving)
        .map(|it| (Some(it.slot), it.path.clone(), it.traffic));
    [(
        None,
        status.mountpoint.clone().unwrap_or_default(),
        status.traffic,
    )]
    .into_iter()
    .chain(disks)
}

fn rows(then: Option<&Status>, now: &Status) -> Vec<Row> {
    let then = then.filter(|it| it.mounted_seconds < now.mounted_seconds);
    let seconds = (now.mounted_seconds - then.map_or(0.0, |it| it.mounted_seconds)).max(1e-3);
    let row = |(slot, path, now): (Option<u8>, String, Traffic)| {
        let before = then.and_then(|it| traffic(it).find(|it| (it.0, &it.1) == (slot, &path)));
        let then = before.map_or(Traffic::default(), |it| it.2);
        Row {
            slot,
            path,
            read: rates(then.read, now.read, seconds),
            write: rates(then.write, now.write, seconds),
            sync: rates(then.sync, now.sync, seconds),
        }
    };
    traffic(now).map(row).collect()
}

fn cells(
    Row {
        slot,
        path,
        read,
        write,
        sync,
    }: Row,
) -> [String; 10] {
    let count = |it: &Rates| format!("{:.1}", it.requests_per_second);
    let bytes = |it: &Rates| text::size(it.bytes_per_second as u64);
    let millis = |it: &Rates| {
        it.mean_seconds
            .map_or("-".to_owned(), |it| format!("{:.2}", it * 1e3))
    };
    let slot = slot.map_or("pool".to_owned(), |it| it.to_string());
    [
        slot,
        count(&read),
        bytes(&read),
        millis(&read),
        count(&write),
        bytes(&write),
        millis(&write),
        count(&sync),
        millis(&sync),
        path,
    ]
}

pub fn run(args: Args) -> Result<()> {
    let mount = search::mount_meant(&args.mountpoint)?;
    if Client::metrics(&mount)?.mounted_seconds == 0.0 {
        Client::serving(&mount)?.require_format_2()?;
    }
    let mut last = args.seconds.map(|_| Client::metrics(&mount)).transpose()?;
    for _ in 0..args.seconds.map_or(1, |_| args.count.unwrap_or(u64::MAX)) {
        std::thread::sleep(args.seconds.unwrap_or_default());
        let now = Client::metrics(&mount)?;
        let rows = rows(last.as_ref(), &now);
        let header = [
            "slot",
            "reads/s",
            "read/s",
            "ms",
            "writes/s",
            "written/s",
            "ms",
            "syncs/s",
            "ms",
            "path",
        ];
        let report = match args.json {
            true => serde_json::to_string(&rows)?,
            false => {
                table(header, &[9], rows.into_iter().map(cells)) + args.seconds.map_or("", |_| "\n")
            }
        };
        match writeln!(std::io::stdout(), "{report}") {
            Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => break,
            result => result?,
        }
        last = Some(now);
    }
    Ok(())
}
