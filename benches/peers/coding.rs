//! What compression and encryption cost and save, beside a plain pool.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::Result;

use crate::common::figures::{Ratio, median, print_table, rounds};
use crate::common::machine::sh;
use crate::common::systems::{System, regenfs};
use crate::common::workloads::{self, MIB, rate};
use crate::cpu::cpu_ms;
use crate::support::{self, Pool};

const SIZE_MIB: u64 = 512;
/// A name, options for `create`, and the compression.
const POOLS: [(&str, &str, &str); 5] = [
    ("plain", "", "off"),
    ("encrypted", "--encrypt", "off"),
    ("lz4", "", "lz4"),
    ("zstd", "", "zstd"),
    ("zstd, encrypted", "--encrypt", "zstd"),
];
const COLUMNS: [&str; 6] = [
    "write, MB/s",
    "cold read, MB/s",
    "write, CPU ms",
    "cold read, CPU ms",
    "write text, MB/s",
    "read text, MB/s",
];

fn measure(pool: &mut Pool, text: &[u8]) -> Result<[f64; 6]> {
    let path = pool.path("large");
    let mut run = |work: &dyn Fn(&Path) -> Result<f64>| -> Result<[f64; 2]> {
        pool.chill()?;
        let before = cpu_ms(pool)?;
        Ok([work(&path)?, cpu_ms(pool)? - before])
    };
    let write = run(&|path| workloads::write(path, SIZE_MIB))?;
    let read = run(&|path| workloads::read(path, SIZE_MIB))?;
    fs::remove_file(&path)?;
    let megabytes = (SIZE_MIB * MIB) as f64 / 1e6;
    let write_text = run(&|path| {
        rate(megabytes, || {
            let mut file = File::create(path)?;
            (0..SIZE_MIB).try_for_each(|_| file.write_all(text))?;
            Ok(file.sync_all()?)
        })
    })?;
    let read_text = run(&|path| {
        rate(megabytes, || {
            sh(r#"cat "$1" > /dev/null"#, &[path]).ok();
            Ok(())
        })
    })?;
    fs::remove_file(&path)?;
    Ok([
        write[0],
        read[0],
        write[1],
        read[1],
        write_text[0],
        read_text[0],
    ])
}

/// What a copy of `tree` adds to all disks together, in MB, with its metadata and parity.
fn room_for(pool: &mut Pool, tree: &Path) -> Result<f64> {
    let used = |pool: &mut Pool| -> Result<f64> {
        pool.remount();
        let disks = Vec::from_iter(pool.disks.iter().map(|it| it.as_path()));
        Ok(sh(r#"du -scB1 "$@" | tail -n 1 | cut -f 1"#, &disks)
            .ok()
            .trim()
            .parse()?)
    };
    let before = used(pool)?;
    sh(r#"cp -r "$1" "$2"/tree"#, &[tree, pool.root()]).ok();
    let after = used(pool)?;
    fs::remove_dir_all(pool.path("tree"))?;
    Ok((after - before) / 1e6)
}

/// `TREE` may name a source tree. The default is the crates that cargo has unpacked.
pub fn run() -> Result<Vec<Ratio>> {
    let mut pools = POOLS.map(|(_, options, method)| {
        let pool = regenfs(6, 768, &format!("--parity 2 {options}"));
        pool.run("set", &[&format!("compression={method}")]).ok();
        pool
    });
    let tree = sh(
        r#"printf %s "${TREE:-${CARGO_HOME:-$HOME/.cargo}/registry/src}""#,
        &[],
    )
    .ok();
    let rooms = pools.iter_mut().map(|it| room_for(it, tree.as_ref()));
    let (rooms, names) = (rooms.collect::<Result<Vec<_>>>()?, POOLS.map(|it| it.0));
    let rows = Vec::from_iter(rooms.iter().map(|it| [*it, it / rooms[0]]));
    print_table(
        ["a source tree on all disks, MB", "to plain"],
        &names,
        &rows,
    );

    let (text, mut all) = (support::prose(0, MIB as usize), Vec::new());
    for round in 0..rounds(9)? {
        let mut figures = [[0.0; 6]; POOLS.len()];
        for turn in (0..POOLS.len()).map(|turn| (turn + round) % POOLS.len()) {
            figures[turn] = measure(&mut pools[turn], &text)?;
        }
        all.push(figures);
    }
    let table = |figure: fn(f64, f64) -> f64| {
        let cell = |pool: usize, column: usize| {
            median(all.iter().map(|it| figure(it[pool][column], it[0][column])))
        };
        Vec::from_iter(
            (0..POOLS.len()).map(|pool| std::array::from_fn(|column| cell(pool, column))),
        )
    };
    print_table(COLUMNS, &names, &table(|own, _| own));
    print_table(COLUMNS, &names, &table(|own, plain| own / plain));
    Ok(Vec::new())
}
