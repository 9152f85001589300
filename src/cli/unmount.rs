//! `regenfs unmount`.

use std::path::PathBuf;

use anyhow::Result;
use rustix::event::{PollFd, PollFlags};
use rustix::process::{Pid, PidfdFlags};

use crate::control::client::Client;
use crate::control::mounts::Mount;
use crate::control::protocol::Request;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs unmount /mnt/pool")]
pub struct Args {
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let mount = Mount::require(&args.mountpoint)?;
    let Some(mut daemon) = Client::of_mount(&mount)? else {
        eprintln!(
            "warning: the daemon had already stopped; changes of its last seconds may be lost, unless they were synced"
        );
        return mount.detach(true);
    };
    let process = Pid::from_raw(daemon.pid)
        .and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    daemon.ask::<()>(&Request::AwaitExit)?;
    mount.detach(false)?;
    let outcome = daemon.receive::<()>();
    // The socket closes when the process ends, which is all there is to go by on old kernels.
    while daemon.receive::<()>().is_ok() {}
    if let Some(process) = process {
        let _ = rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], None);
    }
    outcome
}
