//! The help, the man pages and the completions keep up with the commands.

use std::fs;

use crate::support::{Scratch, regenfs};

fn commands() -> Vec<String> {
    let help = regenfs(&[&"--help"]).ok();
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let names = listed.map_while(|line| line.split_whitespace().next());
    let names: Vec<_> = names
        .filter(|name| *name != "help")
        .map(str::to_owned)
        .collect();
    assert!(names.len() >= 13, "{help}");
    names
}

#[test]
fn every_help_has_an_example_of_its_own_command() {
    assert!(regenfs(&[&"--help"]).ok().contains("\nExample"));
    for command in commands() {
        let help = regenfs(&[&command, &"--help"]).ok();
        let examples = help.split_once("\nExample").unwrap_or_default().1;
        assert!(
            examples.contains(&format!("\n  regenfs {command} ")),
            "{help}"
        );
    }
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let scratch = Scratch::new();
    regenfs(&[&"manuals", &scratch.path()]).ok();
    let read = |file: &str| fs::read_to_string(scratch.path().join(file)).unwrap();
    let completions = [
        "bash-completion/completions/regenfs",
        "zsh/vendor-completions/_regenfs",
        "fish/vendor_completions.d/regenfs.fish",
    ]
    .map(read);
    for command in commands() {
        let page = read(&format!("man/man1/regenfs-{command}.1"));
        assert!(
            page.replace("\\-", "-")
                .contains(&format!("\\&  regenfs {command} ")),
            "{page}"
        );
        assert!(
            read("man/man1/regenfs.1")
                .contains(&format!("regenfs-{command}(1)").replace('-', "\\-"))
        );
        assert!(completions.iter().all(|script| script.contains(&command)));
    }
    assert!(!completions.concat().contains("mount-helper"));
}
