//! `regenfs plan`, run as a user runs it.

use std::path::Path;
use std::process::{Command, Output};

use serde_json::{Value, json};

fn regenfs(directory: &Path, line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_regenfs"))
        .args(line.split(' '))
        .current_dir(directory)
        .output()
        .unwrap()
}

fn plan(options: &str) -> String {
    let output = regenfs(Path::new("."), &format!("plan {options}"));
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn plan_json(options: &str) -> Value {
    serde_json::from_str(&plan(&format!("{options} --json"))).unwrap()
}

#[test]
fn the_example_in_the_docs_is_what_it_prints() {
    let docs = include_str!("../../docs/codes.md");
    let (_, example) = docs.split_once("$ regenfs plan ").unwrap();
    let (options, rest) = example.split_once('\n').unwrap();
    assert_eq!(plan(options), rest.split_once("```").unwrap().0);
}

#[test]
fn a_given_parity_lists_each_code_with_its_costs() {
    let report = plan_json("--disks 6 --parity 2");
    let fields = [
        "name",
        "data_rebuild_reads",
        "parity_rebuild_reads",
        "recommended",
    ];
    let layouts = report["layouts"].as_array().unwrap().iter();
    let rows: Vec<_> = layouts.map(|row| fields.map(|field| &row[field])).collect();
    assert_eq!(
        json!(rows),
        json!([
            ["clay 4+2", 2.5, 2.5, true],
            ["butterfly 4+2", 2.5, 3.25, false],
            ["rs 4+2", 4.0, 4.0, false],
        ])
    );
    assert_eq!(report.get("model"), None);
}

#[test]
fn the_model_gives_the_papers_best_d() {
    for (p, d) in [("0.99", 29), ("70%", 19)] {
        let model = &plan_json(&format!("--disks 32 --parity 16 --availability {p}"))["model"][0];
        assert_eq!(model["best_d"], d);
        let [adaptive, fixed] =
            ["adaptive_cost", "repair_cost"].map(|f| model[f].as_f64().unwrap());
        assert!(31.0 / 16.0 < adaptive && adaptive < fixed && fixed < 16.0);
    }
}

#[test]
fn the_create_line_makes_the_recommended_layout() {
    for disks in [3, 4, 6, 12] {
        let report = plan_json(&format!("--disks {disks}"));
        let mut layouts = report["layouts"].as_array().unwrap().iter();
        let recommended = layouts.find(|row| row["recommended"] == true).unwrap();

        let scratch = tempfile::tempdir().unwrap();
        let names: Vec<String> = (1..=disks).map(|i| format!("DISK{i}")).collect();
        for name in &names {
            std::fs::create_dir(scratch.path().join(name)).unwrap();
        }
        let line = report["create"].as_str().unwrap();
        let line = line.replace("...", &names[1..disks - 1].join(" "));
        let output = regenfs(scratch.path(), line.strip_prefix("regenfs ").unwrap());
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(
            printed.contains(recommended["name"].as_str().unwrap()),
            "{output:?}"
        );
    }
}

#[test]
fn bad_numbers_are_refused_with_the_range_that_works() {
    for (options, advice) in [
        ("--disks 1", "from 2 to 56"),
        ("--disks 57", "from 2 to 56"),
        ("4T", "from 2 to 56"),
        ("4T 4", "with its unit"),
        ("4T 4T --parity 2", "from 1 to 1"),
        ("--disks 6 --parity 0", "from 1 to 5"),
        ("--disks 6 --parity 6", "from 1 to 5"),
        ("--disks 6 --availability 99", "from 0 to 1"),
        ("--disks 6 --availability nan", "from 0 to 1"),
    ] {
        let output = regenfs(Path::new("."), &format!("plan {options}"));
        assert_eq!(output.status.code(), Some(2), "{options}");
        assert!(
            String::from_utf8_lossy(&output.stderr).contains(advice),
            "{output:?}"
        );
    }
}
