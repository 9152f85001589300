//! Values that several commands take.

use std::ffi::OsStr;
use std::path::Path;

use anyhow::{Result, bail};
use clap::builder::PossibleValuesParser;

use crate::code::CodeKind;
use crate::control::protocol::Old;
use crate::daemon::paths;
use crate::text;

pub const AUTO: &str = "auto";

/// What `--code` takes.
pub fn codes() -> PossibleValuesParser {
    PossibleValuesParser::new([AUTO].into_iter().chain(CodeKind::ALL.map(CodeKind::name)))
}

/// The code that was asked for by name, if any.
pub fn code(typed: &str) -> Result<Option<CodeKind>> {
    Ok((typed != AUTO).then(|| typed.parse()).transpose()?)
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
