//! `regenfs manuals`: man pages and shell completions, made from the command line's definition.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use super::Cli;
use crate::text;

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions/regenfs"),
    (Shell::Zsh, "zsh/vendor-completions/_regenfs"),
    (Shell::Fish, "fish/vendor_completions.d/regenfs.fish"),
];

fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(path, bytes))
        .with_context(|| format!("cannot write {}", text::path(path)))
}

/// The text after a command's options, as it is laid out in `--help`.
fn notes(help: &str) -> String {
    let line = |line: &str| format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-"));
    format!(
        ".SH NOTES\n.nf\n{}.fi\n",
        help.lines().map(line).collect::<String>()
    )
}

fn write_page(command: &Command, dir: &Path) -> Result<()> {
    let help = command.get_after_help().map(ToString::to_string);
    let man = clap_mangen::Man::new(command.clone().after_help(None::<&str>))
        .source(concat!("regenfs ", env!("CARGO_PKG_VERSION")));
    let mut page = Vec::new();
    man.render(&mut page)?;
    page.extend(help.as_deref().map(notes).unwrap_or_default().bytes());
    save(&dir.join("man/man1").join(man.get_filename()), &page)
}

pub fn write(dir: &Path) -> Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    for page in command.get_subcommands().chain([&command]) {
        write_page(page, dir)?;
    }
    for (shell, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "regenfs", &mut script);
        save(&dir.join(file), &script)?;
    }
    Ok(())
}
