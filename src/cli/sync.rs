//! `regenfs sync`.

use std::path::PathBuf;

use anyhow::Result;

use crate::control::client::Client;
use crate::control::protocol::Request;
use crate::control::search;

#[derive(clap::Args)]
#[command(
    after_help = "Example, to take a disk out while the pool stays mounted:\n  regenfs sync /mnt/pool && umount /mnt/disk2"
)]
pub struct Args {
    /// Where the pool is mounted, or its name
    mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let mount = search::mount_meant(&args.mountpoint)?;
    let mut daemon = Client::serving(&mount)?;
    mount.write_back();
    daemon.ask(&Request::Sync)
}
