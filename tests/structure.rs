//! The rules of docs/design.md about what may use what, checked on the source text.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

/// Each may use only those before it.
const ORDER: &str = "text hash ids memory meter buf crc gf code reasons error runtime work_queue crypto format disk stripe \
    replica db catalog data pool fs snapshots jobs attributes extract digest fuse daemon control import cli testing sim fuzz";

/// The path of each source file under `src/`, less `.rs`, and its code without comments or unit tests.
fn sources() -> BTreeMap<String, String> {
    let root = concat!(env!("CARGO_MANIFEST_DIR"), "/src/");
    let paths = glob::glob(&format!("{}**/*.rs", glob::Pattern::escape(root))).unwrap();
    let source = |path: std::path::PathBuf| {
        let text = fs::read_to_string(&path).unwrap();
        let code = text
            .split("#[cfg(test)]\nmod tests {")
            .next()
            .unwrap()
            .lines();
        let code = code.map(|line| line.split("//").next().unwrap());
        let name = path.with_extension("").to_str().unwrap()[root.len()..].to_owned();
        (name, Vec::from_iter(code).join("\n"))
    };
    let all: BTreeMap<_, _> = paths.map(|path| source(path.unwrap())).collect();
    assert!(all.len() > 100, "the sources were not found");
    all
}

fn folder(file: &str) -> &str {
    file.split('/').next().unwrap()
}

fn first_word(text: &str) -> &str {
    let mut words = text.split(|it: char| !it.is_alphanumeric() && it != '_');
    words.next().unwrap()
}

/// The names that follow `prefix` directly, as in `prefix::a` or `prefix::{a, b::c}`.
fn named_after<'a>(prefix: &str, code: &'a str) -> BTreeSet<&'a str> {
    let mut names = BTreeSet::new();
    for rest in code.split(prefix).skip(1) {
        match rest.strip_prefix('{') {
            Some(list) => names.extend(
                list.split('}')
                    .next()
                    .unwrap()
                    .split(',')
                    .map(|it| first_word(it.trim())),
            ),
            None => _ = names.insert(first_word(rest)),
        }
    }
    names
}

#[test]
fn a_folder_uses_only_those_before_it() {
    let rank = |name: &str| ORDER.split(' ').position(|it| it == name);
    for (file, code) in sources()
        .iter()
        .filter(|(it, _)| !["lib", "main"].contains(&&it[..]))
    {
        let own = rank(folder(file)).unwrap_or_else(|| panic!("{file} has no place in the order"));
        for used in named_after("crate::", code) {
            assert!(rank(used) <= Some(own), "{file} uses {used}");
        }
    }
}

#[test]
fn the_files_of_the_core_do_not_use_each_other_in_a_circle() {
    let (sources, core) = (
        sources(),
        "format disk stripe replica db catalog data pool fs snapshots jobs fuse daemon control import",
    );
    let mut uses = BTreeMap::new();
    for (file, code) in &sources {
        if core.split(' ').any(|it| it == folder(file)) && !file.ends_with("/mod") {
            let siblings = named_after("super::", code).into_iter();
            let siblings = siblings.map(|name| format!("{}/{name}", folder(file)));
            uses.insert(file, BTreeSet::from_iter(siblings));
        }
    }
    while let Some(&leaf) = uses
        .keys()
        .find(|file| uses[*file].iter().all(|it| !uses.contains_key(it)))
    {
        uses.remove(leaf);
    }
    assert!(
        uses.is_empty(),
        "these are in a circle, or use one: {:?}",
        uses.keys()
    );
}

#[test]
fn a_type_has_all_its_methods_in_the_file_that_defines_it() {
    for (file, code) in sources().iter().filter(|(it, _)| folder(it) != "sim") {
        for line in code
            .lines()
            .filter(|it| first_word(it) == "impl" && !it.contains(" for "))
        {
            let after_generics = line.split_once("> ").filter(|_| line.starts_with("impl<"));
            let name = first_word(after_generics.map_or(&line[5..], |it| it.1));
            let is_here = ["struct ", "enum "]
                .iter()
                .any(|it| named_after(it, code).contains(name));
            assert!(is_here, "{file} adds methods to {name}");
        }
    }
}
