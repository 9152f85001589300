//! Model hard disks as loop devices, and what a piece of work costs them.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::drive::Counters;
use crate::images::SLOWDOWN;
use crate::support::{Pool, RawDevice, Scratch};

/// With this as its first argument, the benchmark serves images.
pub const SERVE: &str = "--serve-images";

/// Declare it before what is mounted on its devices, so that it outlives that.
pub struct Rack {
    devices: Vec<RawDevice>,
    server: Child,
    _scratch: Scratch,
}

/// A rate in the model's time, and what each drive did for it.
pub struct Measured {
    pub rate: f64,
    pub drives: Vec<Counters>,
}

impl Measured {
    pub fn total(&self, drives: impl Iterator<Item = usize>) -> Counters {
        drives.fold(Counters::default(), |sum, drive| Counters {
            busy: sum.busy + self.drives[drive].busy,
            seeks: sum.seeks + self.drives[drive].seeks,
            read_bytes: sum.read_bytes + self.drives[drive].read_bytes,
        })
    }
}

/// Prints a row for each piece of work.
pub fn print_drives(rows: &[(String, Measured)]) {
    println!("\n| | rate | each drive's busy ms | each drive's seeks |\n|---|--:|---|---|");
    for (name, Measured { rate, drives }) in rows {
        let list = |figure: fn(&Counters) -> String| Vec::from_iter(drives.iter().map(figure));
        let busy = list(|it| Duration::as_millis(&it.busy).to_string()).join(" ");
        let seeks = list(|it| it.seeks.to_string()).join(" ");
        println!("| {name} | {rate:.0} | {busy} | {seeks} |");
    }
}

impl Rack {
    pub fn new(count: usize) -> Result<Rack> {
        let scratch = Scratch::new();
        let images = scratch.dir("images");
        let server = Command::new(std::env::current_exe()?)
            .args([
                SERVE.as_ref(),
                images.as_os_str(),
                count.to_string().as_ref(),
            ])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut rack = Rack {
            devices: Vec::new(),
            server,
            _scratch: scratch,
        };
        // It answers once it has mounted.
        rack.counters()?;
        let attach =
            |number: usize| RawDevice::attach(&images.join(number.to_string()), "--direct-io=on");
        rack.devices.extend((0..count).map(attach));
        Ok(rack)
    }

    pub fn devices(&self) -> &[RawDevice] {
        &self.devices
    }

    /// Gives each drive an ext4, and mounts them in `scratch`.
    pub fn format(&self, scratch: &Scratch) -> Vec<PathBuf> {
        let devices = self.devices.iter().enumerate();
        let disk = |(slot, it)| scratch.ext4_on(&format!("disk{slot}"), it, &["-Tlargefile"]);
        devices.map(disk).collect()
    }

    /// A pool on the first `count` drives. `options` are for `create`.
    pub fn pool(&self, count: usize, options: &str) -> Pool {
        let scratch = Scratch::new();
        let disks = self.format(&scratch)[..count].to_vec();
        Pool::on(scratch, disks, options)
    }

    /// Call before measuring work that writes so many MiB to the drives, all told.
    pub fn expect_writes(&mut self, mib: u64) -> Result<()> {
        self.ask(mib << 20).map(drop)
    }

    fn counters(&mut self) -> Result<Vec<Counters>> {
        self.ask(0)
    }

    fn ask(&mut self, bytes: u64) -> Result<Vec<Counters>> {
        writeln!(self.server.stdin.as_ref().expect("it is piped"), "{bytes}")?;
        let mut line = String::new();
        BufReader::new(self.server.stdout.as_mut().expect("it is piped")).read_line(&mut line)?;
        Ok(serde_json::from_str(&line)?)
    }

    /// Waits until the drives have done nothing for `rest`. The rate is of `amount` until they stopped.
    pub fn await_rest(&mut self, rest: Duration, amount: f64) -> Result<Measured> {
        let (began, before) = (Instant::now(), self.counters()?);
        let mut last = (began, before.clone());
        while last.0.elapsed() < rest {
            std::thread::sleep(Duration::from_millis(200));
            if let now = self.counters()?
                && now != last.1
            {
                last = (Instant::now(), now);
            }
        }
        let drives = last
            .1
            .into_iter()
            .zip(before)
            .map(|(now, before)| now - before)
            .collect();
        Ok(Measured {
            rate: amount / (last.0 - began).as_secs_f64() * f64::from(SLOWDOWN),
            drives,
        })
    }

    /// Runs `work`, which returns its rate by the real clock.
    pub fn measure(&mut self, work: impl FnOnce() -> Result<f64>) -> Result<Measured> {
        let before = self.counters()?;
        let rate = work()? * f64::from(SLOWDOWN);
        let drives = self.counters()?.into_iter().zip(before);
        let drives = drives.map(|(now, before)| now - before).collect();
        Ok(Measured { rate, drives })
    }
}

impl Drop for Rack {
    fn drop(&mut self) {
        self.devices.clear();
        // Waiting closes its input.
        let _ = self.server.wait();
    }
}
