//! Doing as `status` says after "Next:".

use std::path::Path;

use crate::support::{Pool, regenfs};

/// Stands for the scratch directory while a line is split into words, as its name may have spaces.
const SCRATCH: &str = "/SCRATCH";

/// Runs the command that `status` advises for a pool that needs a new disk.
pub fn follow(pool: &Pool, new_disk: &Path) {
    let (report, scratch) = (pool.run("status", &[]).exits(1), pool.scratch.path());
    let scratch = scratch.to_str().unwrap();
    let text = report.replace(scratch, SCRATCH);
    let words = command_in(&text).unwrap_or_else(|| panic!("no command is advised in:\n{report}"));
    let filled_in = |word| match word {
        "NEWDIR" => new_disk.to_str().unwrap().to_owned(),
        _ => word.replace(SCRATCH, scratch),
    };
    let words: Vec<String> = words.into_iter().map(filled_in).collect();
    let args: Vec<_> = words.iter().map(|word| word as _).collect();
    regenfs(&args).ok();
}

/// The arguments of the first command after "Next:" that takes a new disk.
fn command_in(report: &str) -> Option<Vec<&str>> {
    let commands = report.split_once("Next:")?.1.split("regenfs ").skip(1);
    commands
        .map(arguments)
        .find(|words| words.contains(&"NEWDIR"))
}

/// The words of `text` up to where punctuation or prose ends the command.
fn arguments(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for word in text.split_whitespace() {
        let unpunctuated = word.trim_end_matches(['`', '.', ',', ';', ':', ')']);
        let bare = unpunctuated.trim_matches('\'');
        let is_argument =
            bare.starts_with(['/', '-']) || bare == "NEWDIR" || bare.parse::<u8>().is_ok();
        if !is_argument && !words.is_empty() {
            break;
        }
        words.push(bare);
        if unpunctuated != word {
            break;
        }
    }
    words
}

#[test]
fn the_command_is_found_in_any_wording() {
    for report in [
        "Next: bring back /d, or run: regenfs replace /p 2 NEWDIR",
        "Next: run `regenfs replace '/p' 2 NEWDIR`, 1 disk at a time",
        "Next: see regenfs status /p. If /d is dead:\n  regenfs replace /p 2 NEWDIR and wait",
    ] {
        assert_eq!(
            command_in(report).unwrap(),
            ["replace", "/p", "2", "NEWDIR"]
        );
    }
    assert_eq!(command_in("regenfs add /p NEWDIR\nNext: wait"), None);
}
