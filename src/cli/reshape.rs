//! `regenfs reshape`.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::{Outcome, progress, say, values};
use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::daemon::NewShape;
use crate::jobs::JobKind;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs reshape --data 6 --parity 2 /mnt/pool")]
pub struct Args {
    /// Disks that may be lost [default: as now]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// Data blocks per stripe [default: the remaining disks; without --parity, as now]
    #[arg(long, value_name = "K")]
    data: Option<usize>,
    /// The erasure code [default: auto; with only --block-size, as now]
    #[arg(long, value_parser = values::codes())]
    code: Option<String>,
    /// One disk's share of a full stripe [default: as now]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    block_size: Option<u64>,
    /// Allow less parity than now
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted
    mountpoint: PathBuf,
}

pub fn run(
    Args {
        parity,
        data,
        code,
        block_size,
        force,
        wait,
        mountpoint,
    }: Args,
) -> Result<Outcome> {
    let keep_code = parity.is_none() && data.is_none() && code.is_none();
    if keep_code && block_size.is_none() {
        bail!(
            "say what to change with --parity, --data, --code or --block-size; `regenfs plan` compares layouts"
        );
    }
    let mut daemon = Client::at(&mountpoint)?;
    if block_size.is_some() {
        daemon.require_format_2()?;
    }
    let shape: String = daemon.ask(&Request::Reshape(NewShape {
        keep_code,
        block_size,
        data,
        parity,
        code: code.as_deref().map(values::code).transpose()?.flatten(),
        force,
    }))?;
    let blocks = block_size.map(|size| format!(", in blocks of {}", text::size(size)));
    say!("New stripes are {shape}{}.", blocks.unwrap_or_default());
    wait.follow(&mut daemon, JobKind::Reshape, |status| {
        say!(
            "All stripes have that shape, and {} is available.",
            text::size(status.available_bytes)
        );
        Outcome::Fine
    })
}
