//! `regenfs create`.

use std::path::PathBuf;

use anyhow::{Result, bail};

use super::guard::Caution;
use super::{report, say, values};
use crate::code::disk_time::RebuildTime;
use crate::code::{Assignment, Code, CodeRequest};
use crate::control::passphrase::Passphrase;
use crate::control::protocol::Topic;
use crate::control::search;
use crate::crypto::Key;
use crate::daemon::paths;
use crate::data::groups;
use crate::disk::BackingDir;
use crate::pool::{self, Blueprint, Options, Proposal};
use crate::replica::Access;
use crate::{import, text};

#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  regenfs create --name tank --parity 2 /mnt/disk{1..6}\n\n`regenfs plan` compares the layouts. Files that the disks hold stay as they are, and `regenfs import` moves them in."
)]
pub struct Args {
    /// What `regenfs mount` and fstab may call it [default: pool- and the start of its id]
    #[arg(long, value_parser = values::name)]
    name: Option<String>,
    /// Disks that may be lost [default: half of them; with --data, the remaining disks]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// Data blocks per stripe [default: the remaining disks]
    #[arg(long, value_name = "K")]
    data: Option<usize>,
    /// The erasure code; auto takes the one whose rebuild keeps the disks least busy
    #[arg(long, default_value = values::AUTO, ignore_case = true, value_parser = values::codes())]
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
    /// Encrypt all files and their names; it cannot be turned on or off later, and a lost key loses the pool
    #[arg(long)]
    encrypt: bool,
    /// The passphrase for --encrypt [default: ask]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    caution: Caution,
    /// One existing directory on each disk
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<()> {
    let dirs = values::existing_dirs(&args.dirs)?;
    let count = dirs.len();
    if count < 2 {
        bail!("too few disks: a pool needs at least 2 directories, one per disk, and got {count}");
    }
    paths::check_distinct(&dirs)?;
    let r = args.parity.unwrap_or(
        args.data
            .map_or(count / 2, |k| count.saturating_sub(k).max(1)),
    );
    let mut code = CodeRequest::new(args.data.unwrap_or(count.saturating_sub(r)), r);
    code.kind = values::code(&args.code)?;
    (code.helpers, code.assignment) = (args.helpers, args.assignment.unwrap_or_default());
    let words = std::env::args_os()
        .skip(1)
        .map(|it| text::shell_word(&text::name(it.as_encoded_bytes())));
    let mut blueprint = Blueprint {
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        name: args.name,
        command: Some(Vec::from_iter(words).join(" ")),
        ..Blueprint::new(code, args.block_size)
    };
    let backings = Vec::from_iter(dirs.iter().cloned().map(BackingDir::local));
    let proposal = pool::propose(&backings, &blueprint)?;
    if let Some(warning) = blueprint
        .name
        .as_ref()
        .and_then(|it| search::namesake(it, ""))
    {
        args.caution.pass(&warning)?;
    }
    let disks = Vec::from_iter(dirs.iter().cloned().zip(proposal.spaces.clone()));
    for notice in groups::misplaced(&disks) {
        args.caution.pass(&notice.to_string())?;
    }
    let occupied = Vec::from_iter(
        dirs.iter()
            .filter(|dir| import::holds_files(dir))
            .map(|dir| text::path(dir)),
    );
    let import = format!(
        "regenfs import --move MOUNTPOINT {}",
        Vec::from_iter(occupied.iter().map(|it| text::shell_word(it))).join(" ")
    );
    let warning = format!(
        "the files on {} are not in the pool, and have no protection from it until `regenfs import --move` has moved them in",
        text::list(&occupied)
    );
    if !occupied.is_empty() && args.caution.asks() {
        say!(
            "The pool will be {}, and `regenfs plan` tells whether the files fit.",
            proposal.code
        );
    }
    if !occupied.is_empty() && !args.caution.pass(&warning)? {
        blueprint
            .warnings
            .push((Topic::FilesOutside.name(), warning));
    }
    if args.encrypt && !args.caution.dry_run {
        let (passphrase, key) = (
            Passphrase::new(args.key_file.as_deref(), "--key-file")?,
            Key::random(),
        );
        blueprint.encryption = Some((key.clone(), passphrase.wrap(&key)?));
    }
    let (code, names) = (
        &proposal.code,
        Vec::from_iter(dirs.iter().map(|dir| text::path(dir))),
    );
    let created = (!args.caution.dry_run)
        .then(|| pool::create(backings, &blueprint, &Options::new(Access::default())))
        .transpose()?;
    match &created {
        Some(created) => say!(
            "Created pool {} on {count} disks.\n  name      {}",
            created.id,
            created.name
        ),
        None => say!("This would make a pool on {count} disks."),
    }
    let usable = created
        .as_ref()
        .map_or(proposal.capacity.holds(code.k(), code.r()), |it| {
            it.usable_bytes
        });
    describe(&proposal, &names, usable)?;
    if args.encrypt {
        say!(
            "  encrypted yes; keep a copy of the key away from the pool, since nothing else opens it"
        );
    }
    if occupied.is_empty() {
        suggest(&proposal, created.is_some());
    }
    groups::sharing(&disks, code.r())
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    let Some(created) = created else {
        super::Outcome::rehearsed();
        return Ok(());
    };
    let by_name = report::mount_by_name(&created.name, names.iter(), None);
    let line = by_name.unwrap_or_else(|| report::mount_line(&names, None));
    let option =
        (args.key_file).map(|it| text::shell_word(&format!("keyfile={}", text::path(&it))));
    say!(
        "Mount it with:\n  {line}{}",
        option.map_or(String::new(), |it| format!(" -o {it}"))
    );
    if !occupied.is_empty() {
        say!("Then move the files in, which makes the pool's room grow:\n  {import}");
    }
    Ok(())
}

/// Names layouts that hold more.
fn suggest(Proposal { code, capacity, .. }: &Proposal, is_made: bool) {
    let (k, r, n) = (code.k(), code.r(), code.n());
    // An odd number of disks is split as evenly as it can be.
    if r > 2
        && 2 * r + 1 >= n
        && let Some((data, bytes)) = capacity.best(2)
    {
        let width = if data + 2 < capacity.budgets.len() {
            format!(" --data {data}")
        } else {
            String::new()
        };
        say!(
            "Parity takes {}% of the space. With --parity 2{width} the pool would hold about {} and survive 2 lost disks.",
            100 * r / n,
            text::size(bytes)
        );
    }
    if let Some((data, bytes)) = capacity.better_than(k, r) {
        let options = format!("--data {data} --parity {r}");
        let how = if is_made {
            format!("once it is mounted, run: regenfs reshape {options} MOUNTPOINT")
        } else {
            format!("give {options}")
        };
        say!(
            "As {data}+{r} it would hold {} and survive as much; {how}",
            text::size(bytes)
        );
    }
}

fn describe(
    Proposal { code, capacity, .. }: &Proposal,
    names: &[String],
    usable: u64,
) -> Result<()> {
    let (block_size, code) = (capacity.block_size, Code::new(code)?);
    let (k, r, n) = (code.k(), code.r(), code.n());
    say!(
        "  layout    {}, in blocks of {}",
        code.spec(),
        text::size(block_size)
    );
    if names.len() == n {
        say!("  data      {}", text::list(&names[..k]));
        say!("  parity    {}", text::list(&names[k..]));
    }
    say!("  usable    {}", text::size(usable));
    say!("  survives  the loss of any {}", text::count(r, "disk"));
    if names.len() <= 2 * r {
        say!(
            "            and is read-only with fewer than {} left",
            r + 1
        );
    }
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
    let share = RebuildTime::of(&code, block_size).helpers_share;
    if share < 1.0 {
        say!("            and keeps hard disks busy for {share:.2} of Reed-Solomon's time");
    } else if share > 1.0 {
        say!(
            "            but keeps hard disks busy for {share:.2} of Reed-Solomon's time; on those, use a larger --block-size or --code rs"
        );
    }
    Ok(())
}
