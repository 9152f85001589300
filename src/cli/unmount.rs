//! `regenfs unmount`.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::process::{Pid, PidfdFlags};

use crate::control::client::Client;
use crate::control::protocol::{Greeting, Request};
use crate::control::search;
use crate::daemon::mounts::Mount;

/// How long a daemon may take to notice that its last mount has gone.
const NOTICE: Duration = Duration::from_secs(2);
/// How long the process may take to end, once it has saved everything.
const LINGER: Timespec = Timespec {
    tv_sec: 10,
    tv_nsec: 0,
};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  regenfs unmount /mnt/pool")]
pub struct Args {
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
}

/// Whether the daemon goes on serving another mount of the same filesystem: a
/// bind mount, or a copy in a container. If so, everything is saved first.
fn lives_on(mount: &Mount, daemon: &mut Client) -> Result<bool> {
    // One that is silent instead is reported by the wait for its end.
    let serves = |daemon: &mut Client| {
        let greeting = daemon.ask::<Greeting>(&Request::Hello);
        greeting.is_ok_and(|greeting| !greeting.closing)
    };
    let began = Instant::now();
    if Mount::of_device(mount.device)?.is_none() {
        while began.elapsed() < NOTICE && serves(daemon) {
            std::thread::sleep(Duration::from_millis(5));
        }
    }
    let synced = daemon.ask::<()>(&Request::Sync);
    if serves(daemon) {
        synced.map(|()| true)
    } else {
        Ok(false)
    }
}

/// A program that has just ended, or has forked, may hold the mount a moment longer.
fn detach_patiently(mount: &Mount) -> Result<()> {
    for _ in 0..10 {
        if mount.detach(false).is_ok() {
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    mount.detach(false)
}

pub fn run(args: Args) -> Result<()> {
    let mount = search::mount_meant(&args.mountpoint)?;
    let Some(mut daemon) = Client::of_mount(&mount)? else {
        eprintln!(
            "warning: the daemon had already stopped; changes of its last seconds may be lost, unless they were synced"
        );
        return mount.detach(true);
    };
    let process = Pid::from_raw(daemon.pid)
        .and_then(|pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok());
    daemon.ask::<()>(&Request::AwaitExit)?;
    let mut second_line = Client::serving(&mount)?;
    mount.write_back();
    detach_patiently(&mount)?;
    if lives_on(&mount, &mut second_line)? {
        eprintln!(
            "warning: everything is saved, but process {} still serves the pool to a bind mount or a container",
            daemon.pid
        );
        return Ok(());
    }
    let outcome = daemon.receive::<()>();
    // The socket closes when the process ends, which is all there is to go by on old kernels.
    let end = process.as_ref().map_or(daemon.socket(), AsFd::as_fd);
    let waited = rustix::event::poll(&mut [PollFd::new(&end, PollFlags::IN)], Some(&LINGER));
    if waited == Ok(0) && outcome.is_ok() {
        eprintln!(
            "warning: everything is saved, but process {} cannot end until a hung disk answers",
            daemon.pid
        );
    }
    outcome
}
