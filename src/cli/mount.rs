//! `regenfs mount`.

use std::io::{self, BufReader};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow};

use super::{logging, report};
use crate::control::daemon;
use crate::control::options::MountOptions;
use crate::control::protocol::{self, Answer};
use crate::control::status::{PoolState, Status};

const OPTIONS: &str = "\
Options for -o:
  ro                 write to no disk
  allow_other        let other users in; permissions apply as usual
  suid, dev, noexec  as for any filesystem; the default is nosuid,nodev,exec
  sync               make every write durable before it returns
  takeover           mount although another host seems to have the pool mounted
  fsname=NAME        the source that findmnt and df show

Example:
  regenfs mount -o allow_other /mnt/disk{1..6} /mnt/pool";

#[derive(clap::Args)]
#[command(after_help = OPTIONS)]
pub struct Args {
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    /// Mount options, separated by commas
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Be the background daemon, and report to the parent on standard output
    #[arg(long, hide = true)]
    detached: bool,
    /// The pool's directories, in any order; some may be empty or absent
    #[arg(value_name = "DIR", required = true)]
    dirs: Vec<PathBuf>,
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let options = MountOptions::parse(&args.options)?;
    if args.foreground {
        logging::to_stderr();
        daemon::run(&args.dirs, &args.mountpoint, &options, warn)
    } else if args.detached {
        run_detached(&args, &options)
    } else {
        start_daemon(&args).map(|status| warn(&status))
    }
}

fn warn(status: &Status) {
    let about_directories = status
        .warnings
        .iter()
        .filter(|warning| !warning.contains("share one filesystem"));
    about_directories.for_each(|warning| eprintln!("warning: {warning}"));
    if status.state != PoolState::Healthy {
        eprintln!("warning: {}", report::verdict(status));
    }
}

/// Starts this program again in the background, and waits until it has mounted the pool.
fn start_daemon(args: &Args) -> Result<Status> {
    let mut command =
        Command::new(std::env::current_exe().context("cannot find the regenfs program")?);
    command
        .args(["mount", "--detached"])
        .args(args.options.iter().map(|list| format!("-o={list}")));
    command.arg("--").args(&args.dirs).arg(&args.mountpoint);
    let mut child = command
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the daemon")?;
    let answer = protocol::receive::<Answer<Status>>(
        &mut BufReader::new(child.stdout.take().expect("it is piped")),
        u64::MAX,
    );
    match answer {
        Ok(Ok(status)) => Ok(status),
        Ok(Err(message)) => child.wait().map_err(Into::into).and(Err(anyhow!(message))),
        Err(_) => Err(anyhow!(
            "the daemon ended with {}; mount with --foreground to see why",
            child.wait()?
        )),
    }
}

fn run_detached(args: &Args, options: &MountOptions) -> Result<()> {
    rustix::process::setsid()?;
    logging::to_syslog();
    // Nobody may be listening any more, and then there is nobody to tell.
    let tell = |answer: Answer<&Status>| drop(protocol::send(io::stdout(), &answer));
    daemon::run(&args.dirs, &args.mountpoint, options, |status| {
        tell(Ok(status))
    })
    .inspect_err(|error| {
        log::error!("{error:#}");
        tell(Err(format!("{error:#}")));
    })
}
