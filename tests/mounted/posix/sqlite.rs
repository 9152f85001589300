//! A database that two processes share, while the daemon is killed.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::degraded_pool;
use crate::support::run;

const SETTINGS: &str = ".timeout 120000\nPRAGMA mmap_size = 100000000; PRAGMA synchronous = FULL; PRAGMA wal_autocheckpoint = 20;";

/// Adds rows until that fails, and counts those whose commit was acknowledged.
fn write_rows(database: &Path, writer: usize, committed: &AtomicU64) {
    let mut shell = Command::new("sqlite3");
    shell.arg("-bail").arg(database);
    let mut shell = shell
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut input = shell.stdin.take().unwrap();
    let mut output = BufReader::new(shell.stdout.take().unwrap()).lines();
    writeln!(input, "{SETTINGS}").unwrap();
    loop {
        let row = committed.load(SeqCst) + 1;
        let insert = format!(
            "INSERT OR REPLACE INTO rows VALUES ({writer}, {row}, hex(zeroblob(3000)) || {row});"
        );
        if writeln!(input, "{insert}\nSELECT 'committed';").is_err()
            || !output.any(|line| line.unwrap() == "committed")
        {
            break;
        }
        committed.store(row, SeqCst);
        // SQLite's lock is not fair, and this gives the other writer its turn.
        std::thread::sleep(std::time::Duration::from_millis(5));
    }
    drop(input);
    shell.wait().unwrap();
}

#[test]
#[ignore = "needs sqlite3"]
fn committed_transactions_survive_a_killed_daemon() {
    let mut pool = degraded_pool();
    let database = pool.path("shared.db");
    let query = |sql: &str| run("sqlite3", &[&database, &sql]).ok();
    let schema = "PRAGMA journal_mode = WAL; CREATE TABLE rows (writer, row, text, PRIMARY KEY (writer, row));";
    assert_eq!(query(schema), "wal\n");
    let committed = [AtomicU64::new(0), AtomicU64::new(0)];
    for _ in 0..3 {
        let targets = committed.each_ref().map(|count| count.load(SeqCst) + 15);
        std::thread::scope(|scope| {
            let database = &database;
            let writers = [0, 1].map(|writer| {
                let count = &committed[writer];
                scope.spawn(move || write_rows(database, writer, count))
            });
            let enough = || {
                [0, 1]
                    .iter()
                    .all(|&writer| committed[writer].load(SeqCst) >= targets[writer])
            };
            while !enough() && !writers.iter().any(|writer| writer.is_finished()) {
                std::thread::sleep(std::time::Duration::from_millis(3));
            }
            pool.kill();
            assert!(enough(), "a writer failed while the daemon ran");
        });
        pool.mount();
        assert_eq!(query("PRAGMA integrity_check"), "ok\n");
        for (writer, count) in committed.iter().enumerate() {
            let count = count.load(SeqCst);
            let intact = format!(
                "writer = {writer} AND row <= {count} AND text = hex(zeroblob(3000)) || row"
            );
            assert_eq!(
                query(&format!("SELECT count(*) FROM rows WHERE {intact}")),
                format!("{count}\n")
            );
        }
    }
}
