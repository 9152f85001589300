//! `regenfs reshape`.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::guard::{self, Caution};
use super::{Outcome, progress, say, values};
use crate::control::protocol::{Request, Topic};
use crate::control::search;
use crate::daemon::NewShape;
use crate::daemon::forecast::Forecast;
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
    #[arg(long, ignore_case = true, value_parser = values::codes())]
    code: Option<String>,
    /// One disk's share of a full stripe [default: as now]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    block_size: Option<u64>,
    /// Allow less parity than now
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    caution: Caution,
    #[command(flatten)]
    wait: progress::Wait,
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
}

/// Shows the forecast, and passes its guard. Returns the warning that `status` is to keep, which may be empty.
fn weigh(forecast: Forecast, blocks: &str, caution: &Caution, at: &str) -> Result<String> {
    guard::show(&forecast, at);
    let Forecast {
        before_bytes: before,
        after_bytes: after,
        ..
    } = forecast;
    let warning = format!(
        "the reshape to {}{blocks} cuts the pool's room from {} to {}",
        forecast.code,
        text::size(before),
        text::size(after)
    );
    let is_accepted = after >= before - before / 20 || caution.pass(&warning)?;
    Ok(if is_accepted { String::new() } else { warning })
}

pub fn run(
    Args {
        parity,
        data,
        code,
        block_size,
        force,
        caution,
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
    let mut daemon = search::daemon(&mountpoint)?;
    if block_size.is_some() || caution.dry_run {
        daemon.require_format_2()?;
    }
    let new = NewShape {
        keep_code,
        block_size,
        data,
        parity,
        code: code.as_deref().map(values::code).transpose()?.flatten(),
        force,
    };
    let at = text::shell_word(&text::path(&mountpoint));
    let blocks = block_size.map_or(String::new(), |it| {
        format!(" in blocks of {}", text::size(it))
    });
    let warning = (daemon.require_format_2().ok())
        .map(|()| {
            weigh(
                daemon.ask(&Request::ForecastReshape(new.clone()))?,
                &blocks,
                &caution,
                &at,
            )
        })
        .transpose()?;
    if caution.dry_run {
        return Ok(Outcome::rehearsed());
    }
    let shape: String = daemon.ask(&Request::Reshape(new))?;
    if let Some(text) = warning {
        daemon.ask::<()>(&Request::Warn {
            about: Topic::Shrunk,
            text,
        })?;
    }
    say!("New stripes are {shape}{blocks}.");
    wait.follow(&mut daemon, JobKind::Reshape, |status| {
        let now = &status.shapes[0];
        if !shape.starts_with(&format!("{} {}+{}", now.code, now.data, now.parity))
            || block_size.is_some_and(|it| it != status.block_size)
        {
            say!("The reshape was cancelled, or another has taken its place.");
            return Outcome::NeedsAttention;
        }
        say!(
            "All stripes have that shape, and {} is available.",
            text::size(status.available_bytes)
        );
        Outcome::Fine
    })
}
