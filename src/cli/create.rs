//! `regenfs create`.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::{report, say, values};
use crate::code::disk_time::RebuildTime;
use crate::code::{Assignment, Code, CodeRequest};
use crate::daemon::paths;
use crate::disk::BackingDir;
use crate::pool::{self, Blueprint, Created, Options};
use crate::replica::Access;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs create --parity 2 /mnt/disk{1..6}")]
pub struct Args {
    /// Disks that may be lost [default: half of them; with --data, the remaining disks]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// Data blocks per stripe [default: the remaining disks]
    #[arg(long, value_name = "K")]
    data: Option<usize>,
    /// The erasure code; auto takes the one whose rebuild keeps the disks least busy
    #[arg(long, default_value = values::AUTO, value_parser = values::codes())]
    code: String,
    /// Disks read to rebuild one, for the product-matrix and Beehive codes
    #[arg(long, value_name = "D")]
    helpers: Option<usize>,
    /// Which disks pm-rbt makes cheap to rebuild: sys, cyc, optimal, or optimal:DELTA,P
    #[arg(long)]
    assignment: Option<Assignment>,
    /// One disk's share of a full stripe [default: 16M, or less on very small disks and in wide pools]
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    block_size: Option<u64>,
    /// One existing directory on each disk
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let count = args.dirs.len();
    if count < 3 {
        bail!("too few disks: a pool needs at least 3 directories, one per disk, and got {count}");
    }
    let dirs = args
        .dirs
        .iter()
        .map(|dir| paths::existing(dir))
        .collect::<Result<Vec<_>>>()?;
    paths::check_distinct(&dirs)?;
    let r = args.parity.unwrap_or(
        args.data
            .map_or(count / 2, |k| count.saturating_sub(k).max(1)),
    );
    let mut code = CodeRequest::new(args.data.unwrap_or(count.saturating_sub(r)), r);
    code.kind = values::code(&args.code)?;
    (code.helpers, code.assignment) = (args.helpers, args.assignment.unwrap_or_default());
    let (uid, gid) = (
        rustix::process::geteuid().as_raw(),
        rustix::process::getegid().as_raw(),
    );
    let blueprint = Blueprint {
        code,
        block_size: args.block_size,
        uid,
        gid,
    };
    let created = pool::create(
        dirs.iter().cloned().map(BackingDir::local).collect(),
        &blueprint,
        &Options::new(Access::default()),
    )?;
    describe(&created, &dirs)
}

fn describe(created: &Created, dirs: &[PathBuf]) -> Result<()> {
    let code = Code::new(&created.code)?;
    let (k, r, n) = (code.k(), code.r(), code.n());
    let names: Vec<String> = dirs.iter().map(|dir| text::path(dir)).collect();
    say!("Created pool {} on {} disks.", created.id, dirs.len());
    say!(
        "  layout    {}, in blocks of {}",
        created.code,
        text::size(created.block_size)
    );
    if dirs.len() == n {
        say!("  data      {}", text::list(&names[..k]));
        say!("  parity    {}", text::list(&names[k..]));
    }
    say!("  usable    {}", text::size(created.usable_bytes));
    say!("  survives  the loss of any {}", text::count(r, "disk"));
    let worst = |blocks: std::ops::Range<usize>| {
        blocks
            .map(|block| code.repair_reads(block))
            .fold(0.0, f64::max)
    };
    say!(
        "  rebuild   reads {:.2} disks' worth for a data disk and {:.2} for a parity disk; Reed-Solomon reads {k}",
        worst(0..k),
        worst(k..n)
    );
    let share = RebuildTime::of(&code, created.block_size).helpers_share;
    if share < 1.0 {
        say!("            and keeps hard disks busy for {share:.2} of Reed-Solomon's time");
    } else if share > 1.0 {
        say!(
            "            but keeps hard disks busy for {share:.2} of Reed-Solomon's time; on those, use a larger --block-size or --code rs"
        );
    }
    // An odd number of disks is split as evenly as it can be.
    if r > 2 && 2 * r + 1 >= n {
        let usable = created.usable_bytes / k as u64 * (n - 2) as u64;
        say!(
            "Parity takes {}% of the space. With --parity 2 the pool would hold about {} and survive 2 lost disks.",
            100 * r / n,
            text::size(usable)
        );
    }
    created
        .warnings
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    say!("Mount it with:\n  {}", report::mount_line(&names, None));
    Ok(())
}
