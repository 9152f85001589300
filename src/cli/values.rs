//! Values that several commands take.

use std::ffi::OsStr;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::catalog::settings::Setting;
use crate::code::CodeKind;
use crate::control::protocol::Old;
use crate::control::search;
use crate::daemon::dirs::spelled_out;
use crate::daemon::mounts::Mount;
use crate::daemon::paths;
use crate::reasons::Refusal;
use crate::text;

pub const AUTO: &str = "auto";
const REED_SOLOMON: &str = "reed-solomon";

/// What `--code` takes.
pub fn codes() -> PossibleValuesParser {
    let named = |kind: CodeKind| match kind {
        CodeKind::Rs => PossibleValue::new(kind.name()).alias(REED_SOLOMON),
        _ => PossibleValue::new(kind.name()),
    };
    PossibleValuesParser::new([AUTO.into()].into_iter().chain(CodeKind::ALL.map(named)))
}

/// The code that was asked for by name, if any.
pub fn code(typed: &str) -> Result<Option<CodeKind>> {
    Ok(match &typed.to_lowercase()[..] {
        AUTO => None,
        REED_SOLOMON => Some(CodeKind::Rs),
        name => Some(name.parse()?),
    })
}

pub fn name(typed: &str) -> Result<String, String> {
    let refusal = || Refusal::BadSetting {
        name: "name".to_owned(),
        value: typed.to_owned(),
    };
    Setting::Name
        .check(typed)
        .ok_or_else(|| refusal().to_string())
}

/// Directories, with lists and patterns spelled out.
pub fn dirs(words: &[PathBuf]) -> Vec<PathBuf> {
    spelled_out(words, "".as_ref())
}

pub fn existing_dirs(words: &[PathBuf]) -> Result<Vec<PathBuf>> {
    dirs(words).iter().map(|dir| paths::existing(dir)).collect()
}

/// The mount and the directory that a path in a pool or the name of a pool means.
pub fn in_a_pool(word: &Path) -> Result<(Mount, PathBuf)> {
    match word
        .metadata()
        .ok()
        .map(|it| Mount::of_device(it.dev()))
        .transpose()?
        .flatten()
    {
        Some(mount) => Ok((mount, paths::existing(word)?)),
        None if word
            .parent()
            .is_some_and(|it| it != "" && in_a_pool(it).is_ok()) =>
        {
            bail!(
                "{} does not exist; make that directory first",
                text::path(word)
            )
        }
        None => search::mount_meant(word).map(|mount| (mount.clone(), mount.path)),
    }
}

pub fn size(typed: &str) -> Result<u64, String> {
    text::parse_size(typed).ok_or("write a size such as 512K, 8M or 8MiB".to_owned())
}

/// A number is a slot. Anything else is a path.
pub fn old_disk(typed: &OsStr) -> Result<Old> {
    match typed.to_str().and_then(|slot| slot.parse().ok()) {
        Some(slot) if Path::new(typed).is_dir() => bail!(
            "{slot} is both a slot and a directory here; write ./{slot} for the directory, or run this elsewhere for the slot"
        ),
        Some(slot) => Ok(Old::Slot(slot)),
        None => Ok(Old::Path(
            paths::resolve_all(&[Path::new(typed).to_owned()])?
                .remove(0)
                .into(),
        )),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_in_any_spelling() {
        for typed in ["8M", "8MiB", "8m", "8 MB", "8192k", "8388608"] {
            assert_eq!(size(typed), Ok(8 << 20), "{typed}");
        }
        assert_eq!(size("1.5M"), Ok(1536 << 10));
        assert_eq!(size("1T"), Ok(1 << 40));
        assert!(
            ["", "M", "8X", "-8M", "1.2.3"]
                .into_iter()
                .all(|typed| size(typed).is_err())
        );
    }
}
