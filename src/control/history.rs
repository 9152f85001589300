//! Requests as the logbook has them: as commands, without the mount point.

use std::ffi::OsString;

use super::protocol::{Old, Request, SnapshotRequest};
use crate::daemon::NewShape;
use crate::text;

fn word(typed: &OsString) -> String {
    text::shell_word(&text::name(typed.as_encoded_bytes()))
}

fn disk(old: &Old) -> String {
    match old {
        Old::Slot(slot) => slot.to_string(),
        Old::Path(path) => word(path),
    }
}

fn flag(name: &str, is_given: bool) -> String {
    option(name, is_given.then_some("")).trim_end().to_owned()
}

fn option(name: &str, value: Option<impl ToString>) -> String {
    value.map_or(String::new(), |it| format!(" --{name} {}", it.to_string()))
}

/// `None` for one that changes nothing.
pub fn line(request: &Request) -> Option<String> {
    let job = |verb: &str, kind: &Option<crate::jobs::JobKind>| {
        format!("{verb} {}", kind.map_or("", |it| it.name()))
    };
    let line = match request {
        Request::Replace { old, new, force } => format!(
            "replace{} {} {}",
            flag("force", *force),
            disk(old),
            word(new)
        ),
        Request::Add { new, spare } => format!("add{} {}", flag("spare", *spare), word(new)),
        Request::AddFast {
            new,
            dry_run: false,
        } => format!("add --fast {}", word(new)),
        Request::Remove { old } => format!("remove {}", disk(old)),
        Request::Reshape(NewShape {
            data,
            parity,
            code,
            block_size,
            force,
            ..
        }) => [
            "reshape".to_owned(),
            option("data", *data),
            option("parity", *parity),
            option("code", *code),
            option("block-size", *block_size),
            flag("force", *force),
        ]
        .concat(),
        Request::Set { changes, .. } => (changes.iter())
            .fold("set".to_owned(), |line, (name, value)| {
                format!("{line} {name}={value}")
            }),
        Request::Arrange { dir: Some(_) } => "arrange".to_owned(),
        Request::AddKey(_) => "key add".to_owned(),
        Request::RemoveKey { number, .. } => format!("key remove --number {number}"),
        Request::Scrub => "scrub".to_owned(),
        Request::ScrubPart(percent) => format!("scrub --percent {percent}"),
        Request::Pause(kind) => job("pause", kind),
        Request::Resume(kind) => job("resume", kind),
        Request::Cancel(kind) => job("cancel", kind),
        Request::Clear(only) => format!("clear {}", only.as_ref().map(disk).unwrap_or_default()),
        Request::Note(line) => line.replace(char::is_control, " "),
        Request::Snapshot(SnapshotRequest::Create(name)) => {
            format!("snapshot create {}", word(name))
        }
        Request::Snapshot(SnapshotRequest::Delete(name)) => {
            format!("snapshot delete {}", word(name))
        }
        Request::Snapshot(SnapshotRequest::Rollback { name, force }) => {
            format!("snapshot rollback{} {}", flag("force", *force), word(name))
        }
        Request::Snapshot(SnapshotRequest::Receive { len: 0 }) => "receive".to_owned(),
        Request::Snapshot(SnapshotRequest::AbortReceive) => "receive --abort".to_owned(),
        _ => return None,
    };
    Some(line.trim_end().to_owned())
}
