//! Making up for a dead data disk.

use anyhow::{Context, Result};

use crate::common::figures::{Ratio, print_table};
use crate::common::systems::{self, System};
use crate::common::workloads::{rate, write};
use crate::rack::{Measured, Rack, print_drives};
use crate::support::Pool;

/// What each disk holds.
const DISK_MIB: u64 = 320;
/// The slot that [`systems::lose_a_data_disk`] empties.
const LOST: usize = 1;

/// Fills a pool of `disks` drives, loses one, and runs `repair`. Returns also the bytes that were lost.
fn repaired(
    disks: usize,
    (code, k, r): (&str, usize, usize),
    repair: fn(&Pool) -> Result<()>,
) -> Result<(Measured, f64)> {
    let mut rack = Rack::new(disks)?;
    let mut pool = rack.pool(disks, &format!("--code {code} --data {k} --parity {r}"));
    write(&pool.path("large"), DISK_MIB * (disks * k / (k + r)) as u64)?;
    pool.flush()?;
    let lost = pool.status()["disks"][LOST]["used_bytes"].as_f64();
    let lost = lost.context("status does not tell what the disk holds")?;
    systems::lose_a_data_disk(&mut pool)?;
    Ok((rack.measure(|| rate(lost / 1e6, || repair(&pool)))?, lost))
}

fn print(repairs: Vec<(String, (Measured, f64))>) {
    let figures = |(measured, lost): &(Measured, f64)| {
        let helpers = measured.total((0..measured.drives.len()).filter(|&drive| drive != LOST));
        [
            measured.rate,
            helpers.read_bytes as f64 / lost,
            helpers.busy.as_secs_f64() * 1e9 / lost,
            measured.drives[LOST].busy.as_secs_f64() * 1e9 / lost,
        ]
    };
    print_table(
        [
            "MB/s",
            "read per byte",
            "the others' busy s/GB",
            "the new drive's busy s/GB",
        ],
        &Vec::from_iter(repairs.iter().map(|(name, _)| name.as_str())),
        &Vec::from_iter(repairs.iter().map(|(_, it)| figures(it))),
    );
    print_drives(&Vec::from_iter(
        repairs.into_iter().map(|(name, it)| (name, it.0)),
    ));
}

/// Onto a blank drive.
pub fn replace() -> Result<Vec<Ratio>> {
    let layouts = [
        ("clay", 4, 2),
        ("rs", 4, 2),
        ("clay", 8, 2),
        ("pm-rbt", 3, 3),
        ("pm-rbt", 6, 6),
        ("rs", 6, 6),
    ];
    let one = |layout @ (code, k, r)| {
        let figures = repaired(k + r, layout, |pool| {
            systems::replace(pool, &pool.disks[LOST])
        })?;
        Ok((format!("replace, {code} {k}+{r}"), figures))
    };
    print(layouts.into_iter().map(one).collect::<Result<_>>()?);
    Ok(Vec::new())
}

/// Onto the other eleven of twelve.
pub fn remove() -> Result<Vec<Ratio>> {
    let remove = |pool: &Pool| {
        pool.run("remove", &[&LOST.to_string()]).ok();
        Ok(())
    };
    let figures = repaired(12, ("clay", 4, 2), remove)?;
    print(vec![("remove one of twelve, clay 4+2".into(), figures)]);
    Ok(Vec::new())
}
