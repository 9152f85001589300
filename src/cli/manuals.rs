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

/// A section that keeps the layout that its text has in `--help`.
fn verbatim(title: &str, text: &str) -> String {
    let line = |line: &str| format!("\\&{}\n", line.replace('\\', "\\e").replace('-', "\\-"));
    let lines: String = text.lines().map(line).collect();
    format!(".SH {title}\n.nf\n{lines}.fi\n")
}

fn write_page(command: &Command, dir: &Path) -> Result<()> {
    let man = clap_mangen::Man::new(command.clone())
        .source(concat!("regenfs ", env!("CARGO_PKG_VERSION")));
    let usage = command.clone().render_usage().to_string();
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    page.extend(verbatim("SYNOPSIS", usage.trim_start_matches("Usage: ")).bytes());
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    if let Some(notes) = command.get_after_help() {
        page.extend(verbatim("NOTES", &notes.to_string()).bytes());
    }
    save(&dir.join("man/man1").join(man.get_filename()), &page)?;
    command
        .get_subcommands()
        .try_for_each(|it| write_page(it, dir))
}

pub fn write(dir: &Path) -> Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    write_page(&command, dir)?;
    for (shell, file) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, "regenfs", &mut script);
        save(&dir.join(file), &script)?;
    }
    Ok(())
}
