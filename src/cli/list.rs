//! `regenfs list`.

use anyhow::Result;
use serde::Serialize;

use super::say;
use super::table::table;
use crate::control::client::Client;
use crate::control::{found, search};
use crate::daemon::mounts::Mount;
use crate::daemon::status::{PoolState, Status};
use crate::text;

#[derive(clap::Args)]
#[command(
    after_help = "It looks at the top of each mounted filesystem and one directory below, which may wake disks.\n\nExample:\n  regenfs list --json"
)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// The field names are those of `list --json`, and so are fixed.
#[derive(Default, Serialize)]
struct Listed {
    pool: String,
    name: Option<String>,
    /// Until such a pool is mounted, only its name is known.
    encrypted: bool,
    mountpoint: Option<String>,
    /// Where the pool itself is mounted, if this is a mount of copies.
    copy_of: Option<String>,
    state: Option<PoolState>,
    used_bytes: Option<u64>,
    available_bytes: Option<u64>,
    /// Its members, and where those are that are present.
    disks: Option<usize>,
    paths: Vec<String>,
    error: Option<String>,
}

fn listed(status: Status) -> Listed {
    let present = status.disks.iter().filter(|it| !it.state.is_away());
    Listed {
        paths: present.map(|it| it.path.clone()).collect(),
        disks: Some(status.disks.len()),
        pool: status.pool,
        encrypted: status.encrypted,
        name: Some(status.name).filter(|it| !it.is_empty()),
        mountpoint: status.mountpoint,
        copy_of: status.copy_of,
        state: Some(status.state),
        used_bytes: Some(status.used_bytes),
        available_bytes: Some(status.available_bytes),
        error: None,
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut pools = Vec::from_iter(
        Mount::of_each_pool()?
            .iter()
            .flat_map(Client::metrics)
            .map(found::note_original)
            .map(listed),
    );
    for found in search::all()? {
        let unread = |error: anyhow::Error| Listed {
            pool: found.id.to_string(),
            name: search::locked_name(&error).cloned(),
            encrypted: search::locked_name(&error).is_some(),
            paths: found.dirs.iter().map(|it| text::path(it)).collect(),
            error: Some(format!("{error:#}")),
            ..Listed::default()
        };
        // What is mounted may be only copies of it.
        let is_unmounted = (found.status.as_ref()).is_ok_and(|it| it.mountpoint.is_none());
        if is_unmounted || pools.iter().all(|it| it.pool != found.id.to_string()) {
            pools.push(found.status.map_or_else(unread, listed));
        }
    }
    pools.sort_by_key(|it| (it.name.clone(), it.pool.clone(), it.copy_of.is_some()));
    if args.json {
        say!("{}", serde_json::to_string_pretty(&pools)?);
        return Ok(());
    } else if pools.is_empty() {
        say!(
            "No pool was found on the mounted filesystems. Mount its disks, or make one with `regenfs create`."
        );
        return Ok(());
    }
    let or_dash = |it: Option<String>| it.unwrap_or("-".to_owned());
    let rows = pools.iter().map(|it| {
        [
            or_dash(it.name.clone()),
            or_dash(
                it.state
                    .map(|it| it.name())
                    .or(it.encrypted.then_some("locked"))
                    .map(String::from),
            ),
            or_dash(it.used_bytes.map(text::size)),
            or_dash(it.available_bytes.map(text::size)),
            format!(
                "{} of {}",
                it.paths.len(),
                it.disks.map_or("?".to_owned(), |it| it.to_string())
            ),
            it.pool.clone(),
            or_dash(it.mountpoint.clone()) + it.copy_of.as_ref().map_or("", |_| " (a copy)"),
        ]
    });
    say!(
        "{}",
        table(
            [
                "name",
                "state",
                "used",
                "available",
                "disks",
                "id",
                "mounted at"
            ],
            &[0, 1, 5, 6],
            rows
        )
    );
    for pool in &pools {
        match (&pool.error, &pool.name) {
            (Some(error), None) => say!("{}, on {}: {error}", pool.pool, text::list(&pool.paths)),
            (_, Some(name))
                if pool.mountpoint.is_none() && pool.state != Some(PoolState::Damaged) =>
            {
                let is_shared =
                    (pools.iter()).any(|it| it.name == pool.name && it.pool != pool.pool);
                say!(
                    "Mount {name} with: regenfs mount {} MOUNTPOINT",
                    if is_shared { &pool.pool } else { name }
                )
            }
            _ => {}
        }
    }
    Ok(())
}
