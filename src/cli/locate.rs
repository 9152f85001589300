//! `regenfs locate`.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};

use super::say;
use crate::catalog::{FileLayout, Inherited};
use crate::control::client::Client;
use crate::control::protocol::{Range, Request};
use crate::daemon::mounts::Mount;
use crate::daemon::place::Place;
use crate::ids::Dated;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "Holes are left out. Background jobs may move the bytes later.\n\nExample:\n  regenfs locate /mnt/pool/photo.jpg"
)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// A file in a mounted pool
    file: PathBuf,
}

/// Of a regular file that is not in a snapshot.
pub fn place_of(daemon: &mut Client, file: &std::fs::Metadata) -> Result<Option<Place>> {
    let has_one =
        file.is_file() && Dated::of(file.ino()).is_none() && daemon.require_format_2().is_ok();
    has_one
        .then(|| daemon.ask(&Request::Place { ino: file.ino() }))
        .transpose()
}

pub fn run(args: Args) -> Result<()> {
    let name = text::path(&args.file);
    let file = args
        .file
        .metadata()
        .with_context(|| format!("cannot find {name}"))?;
    let mount = Mount::of_device(file.dev())?.with_context(|| {
        format!("{name} is not in a mounted pool; name a file under the mount point")
    })?;
    if !file.is_file() {
        bail!("{name} is not a regular file; only those have bytes in the data directories");
    }
    let mut daemon = Client::serving(&mount)?;
    mount.write_back();
    let ranges: Vec<Range> = daemon.ask(&Request::Locate { ino: file.ino() })?;
    if args.json {
        say!("{}", serde_json::to_string_pretty(&ranges)?);
    } else {
        say!(
            "{:>14}  {:>10}  {:>12}  path",
            "offset",
            "length",
            "block_offset"
        );
        ranges.iter().for_each(|at| {
            say!(
                "{:>14}  {:>10}  {:>12}  {}",
                at.offset,
                at.length,
                at.block_offset,
                at.path
            )
        });
        if ranges.iter().any(|it| it.stored_length.is_some()) {
            eprintln!(
                "note: some of these bytes are compressed or encrypted, so the block files do not show them as they are"
            );
        }
        // Scripts read the table of a striped file to its end.
        if let Some(place) = place_of(&mut daemon, &file)?
            && (!place.disks.is_empty() || place.layout == FileLayout::Whole.name())
        {
            say!("The file {}.", place.in_words());
        }
    }
    Ok(())
}
