//! regenfs against itself: degraded, throttled, rebuilding, crowded and large.

use std::fs;

use anyhow::Result;

use crate::common::figures::{Ratio, medians, print_table};
use crate::common::machine::{Throttle, sh};
use crate::common::systems::{System, lose_a_data_disk, regenfs, replace};
use crate::common::workloads::{self, MIB, Stream, rate, read, read_dropping, write};
use crate::support::{LoopDevice, Pool, Scratch};

const CODES: [&str; 2] = ["pm-rbt", "rs"];

fn filled(mut pool: Pool, mib: u64) -> Result<Pool> {
    write(&pool.root().join("large"), mib)?;
    pool.chill().map(|()| pool)
}

pub fn degraded() -> Result<Vec<Ratio>> {
    let mut pools = [
        filled(regenfs(6, 768, "--parity 2"), 1024)?,
        filled(regenfs(6, 768, ""), 1024)?,
    ];
    let rows = medians(pools.len(), |contender| {
        let pool = &mut pools[contender];
        let file = pool.root().join("large");
        pool.chill()?;
        let healthy = read_dropping(&file, 1024)?;
        let gone = pool.disks.remove(1);
        pool.chill()?;
        pool.disks.insert(1, gone);
        Ok([healthy, read_dropping(&file, 1024)?])
    })?;
    print_table(
        ["healthy read, MB/s", "one data disk gone, MB/s"],
        &["4+2", "3+3"],
        &rows,
    );
    let ratio = |name: &str, [healthy, degraded]: [f64; 2]| {
        Ratio::new(
            &format!("Degraded to healthy read, {name}"),
            degraded / healthy,
            0.85,
        )
    };
    Ok(vec![ratio("4+2", rows[0]), ratio("3+3", rows[1])])
}

pub fn throttled() -> Result<Vec<Ratio>> {
    let mut pool = filled(regenfs(6, 768, "--parity 2"), 1024)?;
    let rows = medians(1, |_| {
        pool.chill()?;
        let mut throttle = Throttle::new(&pool.disks, 60_000_000)?;
        throttle.apply_to(pool.pid())?;
        throttle.apply_to(std::process::id())?;
        let one = rate((128 * MIB) as f64 / 1e6, || {
            let script =
                r#"dd if="$(findmnt -no SOURCE "$1")" of=/dev/null iflag=direct bs=1M count=128"#;
            sh(script, &[&pool.disks[0]]).ok();
            Ok(())
        })?;
        Ok([one, read(&pool.root().join("large"), 1024)?])
    })?;
    print_table(
        ["one throttled disk, MB/s", "one reader of the pool, MB/s"],
        &["4+2"],
        &rows,
    );
    Ok(vec![Ratio::new(
        "One reader to k throttled disks",
        rows[0][1] / (4.0 * rows[0][0]),
        0.8,
    )])
}

pub fn rebuild() -> Result<Vec<Ratio>> {
    const DATA_MIB: u64 = 960;
    let scratch = Scratch::new();
    let device = [scratch.direct_disk("link", 6144)];
    let pool = |code: &str| {
        let dirs: Vec<_> = (0..12)
            .map(|slot| device[0].join(format!("{code}{slot}")))
            .collect();
        dirs.iter().try_for_each(fs::create_dir)?;
        filled(
            Pool::on(
                Scratch::new(),
                dirs,
                &format!("--block-size 8M --code {code}"),
            ),
            DATA_MIB,
        )
    };
    let mut pools = [pool(CODES[0])?, pool(CODES[1])?];
    let rows = medians(pools.len(), |contender| {
        let mut speed = |limit: Option<u64>| {
            let pool = &mut pools[contender];
            let dir = lose_a_data_disk(pool)?;
            let mut throttle = limit
                .map(|limit| Throttle::new(&device, limit))
                .transpose()?;
            throttle
                .as_mut()
                .map(|throttle| throttle.apply_to(pool.pid()))
                .transpose()?;
            rate((DATA_MIB / 6 * MIB) as f64 / 1e6, || replace(pool, &dir))
        };
        Ok([speed(Some(100_000_000))?, speed(None)?])
    })?;
    print_table(
        ["rebuilt behind a 100 MB/s link, MB/s", "unthrottled, MB/s"],
        &["pm-rbt 6+6", "rs 6+6"],
        &rows,
    );
    Ok(vec![
        Ratio::new(
            "Rebuild, shared link: PM-RBT to Reed-Solomon",
            rows[0][0] / rows[1][0],
            2.8,
        ),
        Ratio::new(
            "Rebuild, unthrottled: PM-RBT to Reed-Solomon",
            rows[0][1] / rows[1][1],
            None,
        ),
    ])
}

/// Bytes read from the devices, by their own counters, for each byte that is reconstructed.
pub fn transfer() -> Result<Vec<Ratio>> {
    let layouts = [
        ("pm-rbt", 6, 6),
        ("rs", 6, 6),
        ("pm-rbt", 3, 3),
        ("clay", 4, 2),
        ("butterfly", 4, 2),
        ("clay", 8, 4),
    ];
    let mut rows = Vec::new();
    for (code, k, r) in layouts {
        let pool = regenfs(k + r, 192, &format!("--code {code} --parity {r}"));
        let devices = Vec::from_iter(pool.disks.iter().map(|it| LoopDevice::under(it)));
        // The second of these lies in the block of slot 1.
        for name in ["first", "second"] {
            fs::write(pool.root().join(name), vec![7; 8 * MIB as usize])?;
        }
        let mut pool = filled(pool, 64 * k as u64 - 17)?;
        let counted = |work: &dyn Fn() -> Result<()>| {
            let total = || devices.iter().map(LoopDevice::read_bytes).sum::<u64>();
            let before = total();
            work()?;
            anyhow::Ok((total() - before) as f64)
        };
        let dir = lose_a_data_disk(&mut pool)?;
        let file =
            counted(&|| Ok(fs::read(pool.root().join("second")).map(drop)?))? / (8 * MIB) as f64;
        pool.chill()?;
        let read = counted(&|| replace(&pool, &dir))?;
        let status = pool.status();
        rows.push([
            read / status["last_rebuild"]["rebuilt_bytes"]
                .as_f64()
                .unwrap_or(0.0),
            file,
        ]);
    }
    let names = layouts.map(|(code, k, r)| format!("{code} {k}+{r}"));
    print_table(
        [
            "read per byte rebuilt",
            "read per byte of a file in a lost block",
        ],
        &names.each_ref().map(String::as_str),
        &rows,
    );
    Ok(Vec::new())
}

/// Writes and then reads `mib` in all, by several threads with a file each.
fn in_parallel(pool: &mut Pool, streams: u64, mib: u64) -> Result<[f64; 5]> {
    let mut together = |work: Stream| {
        pool.chill()?;
        let speed = workloads::together(pool.root(), streams, mib, work)?;
        anyhow::Ok((
            speed,
            pool.daemon_figure("status", "VmHWM:") as f64 / 1024.0,
        ))
    };
    let (writing, reading) = (together(write)?, together(read)?);
    let dropping = together(read_dropping)?;
    workloads::streams_in(pool.root(), streams).try_for_each(fs::remove_file)?;
    pool.flush()
        .map(|()| [writing.0, reading.0, dropping.0, writing.1, reading.1])
}

/// Compares a second load, given as streams and MiB, with one stream of 1 GiB.
fn against_one_stream(name: &str, (streams, mib): (u64, u64), target: f64) -> Result<Vec<Ratio>> {
    let mut pool = regenfs(6, mib / 4 * 11 / 10 + 384, "--parity 2");
    let rows = medians(2, |contender| {
        if contender == 0 {
            in_parallel(&mut pool, 1, 1024)
        } else {
            in_parallel(&mut pool, streams, mib)
        }
    })?;
    print_table(
        [
            "write, MB/s",
            "read, MB/s",
            "read, cache dropped behind, MB/s",
            "peak MiB writing",
            "peak MiB reading",
        ],
        &["1 GiB in one stream", name],
        &rows,
    );
    let ratio = |(column, work, target)| {
        Ratio::new(
            &format!("{work}: {name} to 1 GiB in one stream"),
            rows[1][column] / rows[0][column],
            target,
        )
    };
    let works = [
        (0usize, "Write", Some(target)),
        (1, "Read", Some(target)),
        (2, "Read, dropping", None),
    ];
    Ok(works.map(ratio).into())
}

pub fn streams() -> Result<Vec<Ratio>> {
    against_one_stream("eight streams", (8, 1024), 1.0)
}

pub fn scale() -> Result<Vec<Ratio>> {
    against_one_stream("10 GiB", (1, 10 * 1024), 0.8)
}
