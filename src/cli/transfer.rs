//! `regenfs send` and `regenfs receive`. The daemon does the work, and these carry the bytes.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::snapshot::reach;
use super::{Outcome, say};
use crate::control::protocol::{PART_LIMIT, Request, SnapshotRequest};
use crate::snapshots::Progress;
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "The stream is neither compressed nor encrypted, even from a pool that is.\n\nExample:\n  regenfs send --since monday /mnt/pool tuesday | ssh backup regenfs receive /mnt/copy"
)]
pub struct SendArgs {
    /// Send only what has changed since this snapshot, which the receiver has
    #[arg(long, value_name = "OLD")]
    since: Option<OsString>,
    /// Leave out what the receiver has got of an earlier try; `regenfs receive --token` prints this there
    #[arg(long, value_name = "TOKEN")]
    resume: Option<String>,
    /// Where the pool is mounted
    mountpoint: PathBuf,
    /// Of the snapshot
    name: OsString,
}

#[derive(clap::Args)]
#[command(
    after_help = "A whole stream needs an empty pool. Nothing shows until a stream is complete.\n\nExample:\n  regenfs receive /mnt/copy < monday.stream"
)]
pub struct ReceiveArgs {
    /// Only print the token that resumes an interrupted transfer; exits with 1 if there is none
    #[arg(long, conflicts_with = "abort")]
    token: bool,
    /// Only drop what has arrived of an interrupted transfer
    #[arg(long)]
    abort: bool,
    /// Where the pool is mounted
    mountpoint: PathBuf,
}

/// It shows if standard error is a terminal, and goes when it is dropped.
struct Bar(ProgressBar);

impl Bar {
    fn new(verb: &'static str) -> Result<Bar> {
        let style = ProgressStyle::with_template(
            "{bar:30} {msg} {bytes} of {total_bytes}, {bytes_per_sec}, {eta} left",
        )?;
        Ok(Bar(ProgressBar::new(0)
            .with_style(style)
            .with_message(verb)
            .with_finish(ProgressFinish::AndClear)))
    }

    fn show(&self, progress: Progress) {
        self.0.set_length(progress.total_bytes);
        self.0.set_position(progress.done_bytes);
    }
}

pub fn send(
    SendArgs {
        since,
        resume,
        mountpoint,
        name,
    }: SendArgs,
) -> Result<()> {
    if io::stdout().is_terminal() {
        bail!("a stream is not text; pipe it to `regenfs receive`, or redirect it to a file");
    }
    let (mut daemon, mut out) = (
        reach(&mountpoint)?.1,
        File::from(io::stdout().as_fd().try_clone_to_owned()?),
    );
    // An empty one is what `--resume "$(regenfs receive --token ...)"` gives when there is nothing to resume.
    let token = resume.filter(|token| !token.is_empty());
    daemon.ask::<()>(&Request::Snapshot(SnapshotRequest::Send {
        name,
        since,
        token,
    }))?;
    let bar = Bar::new("sent")?;
    loop {
        let (len, progress): (usize, Progress) =
            daemon.ask(&Request::Snapshot(SnapshotRequest::NextPart))?;
        out.write_all(&daemon.receive_bytes(len)?)
            .context("cannot write the stream")?;
        bar.show(progress);
        if progress.is_complete {
            return Ok(());
        }
    }
}

pub fn receive(
    ReceiveArgs {
        token,
        abort,
        mountpoint,
    }: ReceiveArgs,
) -> Result<Outcome> {
    let (_, mut daemon) = reach(&mountpoint)?;
    if token {
        let token: Option<String> = daemon.ask(&Request::Snapshot(SnapshotRequest::Token))?;
        token.iter().for_each(|token| say!("{token}"));
        return Ok(Outcome::fine_if(token.is_some()));
    } else if abort {
        match daemon.ask(&Request::Snapshot(SnapshotRequest::AbortReceive))? {
            true => say!("What had arrived is dropped."),
            false => say!("No transfer was interrupted."),
        }
        return Ok(Outcome::Fine);
    } else if io::stdin().is_terminal() {
        bail!(
            "the stream comes on standard input; pipe `regenfs send` to this, or redirect a file"
        );
    }
    let (bar, mut part) = (Bar::new("received")?, vec![0; PART_LIMIT / 2]);
    // Larger parts take fewer trips to the daemon. It fails if this is no pipe.
    let _ = rustix::pipe::fcntl_setpipe_size(io::stdin(), part.len());
    loop {
        let len = match io::stdin().read(&mut part) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            len => len.context("cannot read the stream")?,
        };
        let progress: Progress = daemon.ask_with(
            &Request::Snapshot(SnapshotRequest::Receive { len }),
            &part[..len],
        )?;
        bar.show(progress);
        if progress.is_complete {
            drop(bar);
            say!(
                "Received the snapshot, with {} of data.",
                text::size(progress.done_bytes)
            );
            return Ok(Outcome::Fine);
        }
    }
}
