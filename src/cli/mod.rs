//! The `regenfs` command, one file per subcommand.
//!
//! The exit code is 0 for success, 1 for a pool or a result that needs
//! attention, and 2 for an error.

mod add;
mod advice;
mod arrange;
mod create;
mod exporter;
mod extract;
mod fstab;
mod guard;
mod import;
mod iostat;
mod key;
mod list;
mod locate;
mod logging;
mod manuals;
mod mount;
mod plan;
mod plan_sizes;
mod plumbing;
mod progress;
mod prometheus;
mod remove;
mod replace;
mod report;
mod reshape;
mod scrub;
mod settings;
mod snapshot;
mod status;
mod sync;
mod table;
mod transfer;
mod unmount;
mod upkeep;
mod values;
mod wording;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Prints a line. A reader that has gone, such as `head`, is no error.
macro_rules! say {
    ($($line:tt)*) => {{
        use std::io::Write;
        if let Err(error) = writeln!(std::io::stdout(), $($line)*)
            && error.kind() != std::io::ErrorKind::BrokenPipe
        {
            eprintln!("regenfs: cannot write the output: {error}");
            std::process::exit(2);
        }
    }};
}
use say;

/// Pool disks into one filesystem that survives the loss of any r of them.
#[derive(Parser)]
#[command(
    name = "regenfs",
    version,
    after_help = "Example:\n  regenfs plan /mnt/disk{1..6}\n  regenfs create --name tank --parity 2 /mnt/disk{1..6}\n  regenfs mount tank /mnt/pool\n  regenfs import --move /mnt/pool /mnt/disk{1..6}    # if they hold files\n  regenfs status"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a pool of directories, one per disk
    Create(create::Args),
    /// Mount a pool
    Mount(mount::Args),
    /// Unmount a pool, and wait until everything is saved
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    /// Show the pools on this machine, mounted or not
    #[command(alias = "ls")]
    List(list::Args),
    /// Copy or move existing files into a pool, also from its own disks
    Import(import::Args),
    /// Seal and commit everything written so far
    Sync(sync::Args),
    /// Show the health of a pool and its disks
    Status(status::Args),
    /// Show where a file's bytes lie on the disks
    Locate(locate::Args),
    /// Rebuild a disk onto a new one
    Replace(replace::Args),
    /// Read and check everything, and repair what is damaged
    Scrub(scrub::Args),
    /// Copy the files out of a pool without mounting it
    Extract(extract::Args),
    /// Take in another disk, a spare or a fast disk
    Add(add::Args),
    /// Move everything off a disk, and drop it from the pool
    Remove(remove::Args),
    /// Change the number of data or parity blocks, the code or the block size
    Reshape(reshape::Args),
    /// Change settings that are kept in the pool
    Set(settings::SetArgs),
    /// Show the settings
    Get(settings::GetArgs),
    /// Lay out and compress files as the settings of their directories say, and wait for that
    Arrange(arrange::Args),
    /// Make, list, compare and delete snapshots, or go back to one
    #[command(subcommand, after_help = snapshot::HELP)]
    Snapshot(snapshot::Command),
    /// Add, remove and list the passphrases of an encrypted pool
    #[command(subcommand, after_help = key::HELP)]
    Key(key::Command),
    /// Write a snapshot to standard output, whole or as changes to another
    Send(transfer::SendArgs),
    /// Take in a snapshot that `regenfs send` has written
    Receive(transfer::ReceiveArgs),
    /// Compare the layouts for some disks, and recommend one
    Plan(plan::Args),
    /// Hold the running jobs
    #[command(after_help = "Example:\n  regenfs pause /mnt/pool")]
    Pause(upkeep::JobArgs),
    /// Let paused jobs go on
    #[command(after_help = "Example:\n  regenfs resume /mnt/pool")]
    Resume(upkeep::JobArgs),
    /// Give up a scrub, a rebalance or compressing, or undo a reshape or a remove
    #[command(after_help = "Example:\n  regenfs cancel /mnt/pool scrub")]
    Cancel(upkeep::JobArgs),
    /// Show throughput and latency, of the pool and of each disk
    Iostat(iostat::Args),
    /// Show past commands and events
    History(upkeep::HistoryArgs),
    /// Set the error counts to zero, and drop the warnings that earlier commands have left in status
    Clear(upkeep::ClearArgs),
    /// Run the alert program once, and tell how it ended
    #[command(after_help = "Example:\n  regenfs test-alert /mnt/pool")]
    TestAlert(upkeep::Pool),
    /// Serve the metrics of all mounted pools to Prometheus
    Exporter(exporter::Args),
}

/// How a command that ran to its end turned out.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Fine,
    NeedsAttention,
}

/// Commands of other systems, and what does their job here.
const ELSEWHERE: [(&[&str], &str); 6] = [
    (
        &["check", "fsck", "verify", "fix", "repair"],
        "`regenfs scrub` checks a pool and repairs it",
    ),
    (
        &["rebuild", "resilver", "swap"],
        "`regenfs replace` rebuilds a disk onto a new one",
    ),
    (
        &["init", "mkfs", "format", "new"],
        "`regenfs create` makes a pool",
    ),
    (
        &["df", "info", "health", "smart"],
        "`regenfs status` shows a pool's room, health and drives",
    ),
    (
        &["balance", "rebalance", "grow", "expand"],
        "`regenfs add` takes in a disk, and spreads the blocks by itself",
    ),
    (
        &["destroy", "delete"],
        "to be rid of a pool, unmount it and delete the regenfs-* directory on each disk",
    ),
];

impl Outcome {
    /// The end of a dry run.
    fn rehearsed() -> Outcome {
        say!("That was a dry run, and nothing was changed.");
        Outcome::Fine
    }

    fn fine_if(fine: bool) -> Outcome {
        if fine {
            Outcome::Fine
        } else {
            Outcome::NeedsAttention
        }
    }
}

fn run() -> anyhow::Result<Outcome> {
    let fine = |()| Outcome::Fine;
    if let Some(plumbing) = plumbing::Plumbing::requested() {
        return plumbing.run().map(fine);
    }
    let typed = std::env::args_os().nth(1).unwrap_or_default();
    if let Some((_, answer)) = ELSEWHERE
        .iter()
        .find(|it| it.0.iter().any(|word| typed == *word))
    {
        anyhow::bail!("there is no command '{}'; {answer}", typed.display());
    }
    match Cli::parse().command {
        Command::Create(args) => create::run(args).map(fine),
        Command::Mount(args) => mount::run(args).map(fine),
        Command::Unmount(args) => unmount::run(args).map(fine),
        Command::Sync(args) => sync::run(args).map(fine),
        Command::Status(args) => status::run(args),
        Command::Locate(args) => locate::run(args).map(fine),
        Command::Replace(args) => replace::run(args),
        Command::Scrub(args) => scrub::run(args),
        Command::Extract(args) => extract::run(args),
        Command::Add(args) => add::run(args),
        Command::Remove(args) => remove::run(args),
        Command::Reshape(args) => reshape::run(args),
        Command::Set(args) => settings::set(args).map(fine),
        Command::Get(args) => settings::get(args).map(fine),
        Command::Arrange(args) => arrange::run(args),
        Command::Snapshot(command) => snapshot::run(command).map(fine),
        Command::Key(command) => key::run(command).map(fine),
        Command::Send(args) => transfer::send(args).map(fine),
        Command::Receive(args) => transfer::receive(args),
        Command::Plan(args) => plan::run(args).map(fine),
        Command::List(args) => list::run(args).map(fine),
        Command::Import(args) => import::run(args),
        Command::Pause(args) => upkeep::pause(args).map(fine),
        Command::Resume(args) => upkeep::resume(args).map(fine),
        Command::Cancel(args) => upkeep::cancel(args).map(fine),
        Command::Iostat(args) => iostat::run(args).map(fine),
        Command::History(args) => upkeep::history(args).map(fine),
        Command::Clear(args) => upkeep::clear(args).map(fine),
        Command::TestAlert(pool) => upkeep::test_alert(pool).map(fine),
        Command::Exporter(args) => exporter::run(args).map(fine),
    }
}

pub fn main() -> ExitCode {
    match run() {
        Ok(Outcome::Fine) => ExitCode::SUCCESS,
        Ok(Outcome::NeedsAttention) => ExitCode::from(1),
        Err(error) => {
            eprintln!("regenfs: {error:#}");
            ExitCode::from(2)
        }
    }
}
