//! The requests about snapshots, and what one connection remembers between them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result, bail};
use serde_json::{Value, to_value};

use super::protocol::{Listed, SnapshotRequest as Request};
use crate::daemon::Daemon;
use crate::pool::Flush;
use crate::snapshots::{Diff, Receiver, Sender, commands};
use crate::text;

#[derive(Default)]
pub struct Session {
    diff: Option<Diff>,
    sender: Option<Sender>,
    receiver: Option<Receiver>,
    /// The bytes that followed the request, and then those that are to follow the answer.
    pub bytes: Vec<u8>,
}

fn bytes_of(name: &Option<OsString>) -> Option<&[u8]> {
    name.as_ref().map(|name| name.as_bytes())
}

impl Session {
    pub fn answer(&mut self, daemon: &Daemon, request: Request) -> Result<Value> {
        let (fs, pool, input) = (
            daemon.fs(),
            daemon.fs().pool(),
            std::mem::take(&mut self.bytes),
        );
        Ok(match request {
            // The kernel would keep the old size of each file that it has cached.
            Request::Rollback { .. } | Request::Receive { .. }
                if daemon.options().is_some_and(|it| it.writeback_cache) =>
            {
                bail!(
                    "a pool that is mounted with writeback_cache can neither roll back nor receive; mount it without that option first"
                )
            }
            Request::Create(name) => to_value(commands::create(fs, name.as_bytes(), None)?),
            Request::Delete(name) => to_value(commands::delete(fs, name.as_bytes())?),
            Request::List => {
                let listed = pool
                    .read(commands::list)?
                    .into_iter()
                    .map(|(it, unique_bytes)| Listed {
                        name: text::name(&it.identity.name),
                        created: it.identity.time.seconds,
                        unique_bytes,
                        scheduled: it.is_scheduled,
                    });
                to_value(Vec::from_iter(listed))
            }
            Request::Rollback { name, force } => {
                commands::begin_rollback(fs, name.as_bytes(), force, &|it| daemon.evict(it))?;
                fs.transitions().finish_rollback()?;
                to_value(pool.commit(Flush::Changes)?)
            }
            Request::Diff { old, new } => {
                // Bytes that have no extent yet would not show.
                let _ = pool.commit(Flush::Changes);
                self.diff =
                    Some(pool.read(|view| Diff::new(view, old.as_bytes(), bytes_of(&new)))?);
                to_value(())
            }
            Request::NextDifferences => to_value(
                self.diff
                    .as_mut()
                    .context("nothing is being compared")?
                    .next_part(pool)?,
            ),
            Request::Send { name, since, token } => {
                self.sender = Some(Sender::new(
                    fs.clone(),
                    name.as_bytes(),
                    bytes_of(&since),
                    token.as_deref(),
                )?);
                to_value(())
            }
            Request::NextPart => {
                let mut sender = self.sender.take().context("nothing is being sent")?;
                let (part, progress) = sender.next_part()?;
                (self.bytes, self.sender) = (part, Some(sender));
                to_value((self.bytes.len(), progress))
            }
            Request::Receive { .. } => {
                let mut receiver = self
                    .receiver
                    .take()
                    .unwrap_or_else(|| Receiver::new(fs.clone()));
                let progress = receiver.feed(&input, &|it| daemon.evict(it))?;
                self.receiver = Some(receiver);
                to_value(progress)
            }
            Request::Token => {
                // A crash must not take the pool back behind what the token says.
                let token = pool.read(Receiver::token)?;
                pool.commit(Flush::Changes)?;
                to_value(token)
            }
            Request::AbortReceive => to_value(commands::abort_receive(fs)?),
        }?)
    }
}
