//! The same disks under real threads, for the races that one thread cannot show.
//!
//! Writers, the pool's own threads, the jobs and an operator all run at once,
//! while one disk comes and goes. Then the power fails. A round does not replay.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;

use super::model::File;
use super::ops::noise;
use super::schedule::{Rig, Shape};
use super::{Verdict, must, require, run, search};
use crate::code::CodeKind::{Clay, PmRbt, Rs};
use crate::data::Urgency;
use crate::error::{Error, Result};
use crate::format::rows::ROOT;
use crate::fs::{Caller, Fs, Node};
use crate::ids::Ino;
use crate::pool::{Flush, membership, timers};
use crate::replica::Access;
use crate::snapshots::commands;
use crate::testing::{Doom, Instance, Machine};

const RIG: Rig = Rig::new(Shape(PmRbt, 2, 2), 5);
const WRITERS: u8 = 3;
/// The bay of the disk that comes and goes.
const LOOSE: usize = 1;
/// A round takes a fraction of a second, unless its threads wait for each other.
const DEADLOCK: Duration = Duration::from_secs(300);

struct Round {
    machine: Arc<Mutex<Machine>>,
    daemon: Instance,
}

impl Round {
    /// `None` once the power has failed. Until then, nothing may go wrong.
    fn alive<T>(&self, what: &str, result: Result<T>) -> Verdict<Option<T>> {
        match self.machine.lock().is_dead() {
            true => Ok(None),
            false => must(what, result).map(Some),
        }
    }

    /// Overwrites a file until the power fails. Returns what it may hold afterwards.
    fn write(&self, ino: Ino, mut rng: Rng) -> Verdict<Vec<Vec<u8>>> {
        let (fs, mut file, mut possible) = (&self.daemon.fs, File::default(), vec![Vec::new()]);
        loop {
            let offset = [rng.usize(..60_000), file.data.len() % 90_000][rng.usize(..2)];
            let len = rng.usize(1..20_000);
            let bytes = noise(&mut rng, len);
            file.write(offset, &bytes);
            possible.push(file.data.to_vec());
            let written = fs.write(ino, offset as u64, &bytes, None);
            let read = written.and_then(|()| fs.read(ino, 0, 1 << 20));
            let Some(read) = self.alive("a write and a read", read)? else {
                return Ok(possible);
            };
            require!(read == *file.data, "inode {ino} reads back wrong");
            if rng.u8(..8) == 0 {
                // Past its end, so that the two ranges are apart.
                let (start, end) = (offset.min(99), file.data.len());
                let copied = fs
                    .copy_some((ino, start as u64), (ino, end as u64), 1)
                    .map(drop);
                file.write(end, &read[start..=start]);
                possible.push(file.data.to_vec());
                self.alive("a clone", copied)?;
            }
            if rng.u8(..4) == 0 && self.alive("fsync", fs.fsync())?.is_some() {
                possible.drain(..possible.len() - 1);
            }
        }
    }

    fn operate(&self, rng: &mut Rng) -> Result<()> {
        let Instance { pool, fs, jobs, .. } = &self.daemon;
        let blank = || {
            let bay = self.machine.lock().install(RIG.disk_kib << 10);
            self.daemon.backing(bay)
        };
        let voters = pool.roster().voters();
        let member = rng.choice(voters.iter().collect::<Vec<_>>());
        let member = member.expect("a pool has members");
        let shape = [Shape(Rs, 3, 2), Shape(Clay, 2, 2), Shape(Rs, 2, 1)][rng.usize(..3)];
        thread::sleep(Duration::from_millis(rng.u64(..4)));
        match rng.u8(..8) {
            0 => self.machine.lock().bays[LOOSE].unplug(rng),
            1 | 2 => self.machine.lock().bays[LOOSE].restore(),
            _ => {}
        }
        let name = [b'a' + rng.u8(..3)];
        let result = match rng.u8(..20) {
            0..3 => Ok(()),
            3..5 => commands::create(fs, &name, None),
            5..7 => commands::delete(fs, &name),
            7..13 => pool.monitor().look(true),
            13 => pool.sync(),
            14 => pool.commit(Flush::Checkpoint),
            15 => jobs.start_scrub(),
            16 => membership::add(pool, blank()),
            17 => membership::replace(pool, member, blank(), false),
            18 => membership::remove(pool, member),
            _ => crate::pool::shape::reshape(pool, Some(&shape.request()), None, true).map(drop),
        };
        match result {
            Err(Error::Refused(_)) => Ok(()),
            result => result,
        }
    }

    fn repeat(&self, what: &str, mut work: impl FnMut() -> Result<()>) -> Verdict {
        while self.alive(what, work())?.is_some() {}
        Ok(())
    }

    /// Returns what each file may hold after the power cut.
    fn live(&self, files: &[Ino], rng: &mut Rng) -> Verdict<Vec<Vec<Vec<u8>>>> {
        let job = || {
            if !self.daemon.jobs.step(Urgency::Idle)? {
                thread::sleep(Duration::from_millis(1));
            }
            Ok(())
        };
        thread::scope(|scope| {
            let start = |&ino: &Ino| {
                let rng = rng.fork();
                scope.spawn(move || self.write(ino, rng))
            };
            let writers: Vec<_> = files.iter().map(start).collect();
            let jobs = scope.spawn(|| self.repeat("a job", job));
            let operated = self.repeat("the operator", || self.operate(rng));
            // After a failure, this ends the others.
            self.machine.lock().doom = Some(Doom::InPlaceOf(0));
            let _ = self.daemon.pool.commit(Flush::Checkpoint);
            operated.and(jobs.join().expect("no job panics"))?;
            let writers = writers.into_iter();
            writers
                .map(|it| it.join().expect("no write panics"))
                .collect()
        })
    }
}

fn make_files(fs: &Fs) -> Result<Vec<Ino>> {
    let node = Node {
        mode: libc::S_IFREG,
        ..Node::default()
    };
    let make = |n| {
        Ok(fs
            .make(Caller::default(), ROOT, Some(&[b'a' + n]), node)?
            .ino)
    };
    let files = (0..WRITERS).map(make).collect();
    fs.fsync().and(files)
}

fn play(seed: u64) -> Verdict {
    let (mut rng, (machine, id)) = (Rng::with_seed(seed), run::created(RIG));
    let machine = Arc::new(Mutex::new(machine));
    let daemon = must(
        "mounting",
        Instance::start(&machine, id, Access::default(), None),
    )?;
    let files = must("making files", make_files(&daemon.fs))?;
    let calls = machine.lock().calls + rng.u32(500..6000);
    machine.lock().doom = Some(Doom::InPlaceOf(calls));
    let threads = timers::start_threads(&daemon.pool);
    let round = Round { machine, daemon };
    let possible = round.live(&files, &mut rng);
    round.daemon.pool.stop();
    threads
        .into_iter()
        .for_each(|it| it.join().expect("no panic"));

    let mut machine = round.machine.lock().clone();
    machine.restart(true);
    (machine.doom, machine.bays[LOOSE].unplugged) = (None, true);
    let recovered = Instance::start(
        &Arc::new(Mutex::new(machine)),
        id,
        Access::default(),
        Some(seed),
    );
    let (possible, recovered) = (possible?, must("recovery", recovered)?);
    for (ino, possible) in files.into_iter().zip(possible) {
        let found = must("reading", recovered.fs.read(ino, 0, 1 << 20))?.to_vec();
        require!(possible.contains(&found), "inode {ino} has wrong bytes");
    }
    let problems = must("the audit", recovered.audit())?;
    require!(problems.count == 0, "the audit finds {problems:?}");
    Ok(())
}

#[test]
fn racing_threads_lose_nothing() {
    for seed in search::seeds(8) {
        let (sender, verdict) = mpsc::channel();
        thread::spawn(move || sender.send(play(seed)));
        assert_eq!(verdict.recv_timeout(DEADLOCK), Ok(Ok(())), "seed {seed}");
    }
}
