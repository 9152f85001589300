//! How a seed decides a schedule.

use fastrand::Rng;

use super::ops::Op;
use super::schedule::Mishap::{self, *};
use super::schedule::{Crash, FastEvent, Rig, Schedule, Shape, Step};
use crate::code::CodeKind::*;
use crate::format::frames::Compression;
use crate::pool::Flush;
use crate::testing::Fault;

impl Rig {
    fn random(rng: &mut Rng) -> Rig {
        let (shape, disks, block_kib) = match rng.u8(..32) {
            0..8 => (Shape(Rs, 2, 1), 3, 16),
            8..12 => (Shape(Rs, 2, 1), 4, 16),
            12..17 => (Shape(PmRbt, 2, 2), 4, 16),
            17..20 => (Shape(Clay, 2, 2), 5, 16),
            20..23 => (Shape(Rs, 3, 2), 5, 16),
            23 => (Shape(Rs, 1, 2), 3, 64),
            24 => (Shape(Rs, 1, 1), 3, 32),
            25..28 => (Shape(PmRbt, 3, 3), 6, 16),
            28 => (Shape(Clay, 4, 2), 6, 32),
            29 => (Shape(Butterfly, 3, 2), 6, 32),
            30 => (Shape(PmMsr, 2, 2), 4, 64),
            _ => (Shape(Beehive, 3, 4), 7, 32),
        };
        Rig {
            block_kib,
            ..Rig::new(shape, disks)
        }
    }
}

fn crash(rng: &mut Rng) -> Crash {
    [Crash::PowerCut, Crash::PowerCut, Crash::Kill][rng.usize(..3)]
}

fn housekeeping(rng: &mut Rng) -> Step {
    match rng.u8(..22) {
        0..7 => Step::Commit(Flush::Changes),
        7..9 => Step::Commit(Flush::Seal),
        9 => Step::Commit(Flush::Checkpoint),
        10 => Step::SyncPool,
        11..15 => Step::Work(rng.u8(1..8)),
        15 => Step::Clean,
        16 => Step::Check,
        17 => [Step::Scrub, Step::Remount][rng.usize(..2)],
        18..20 => Step::Wait([3, 12, 20, 25][rng.usize(..4)]),
        _ => Step::Look,
    }
}

fn injection(rng: &mut Rng) -> Mishap {
    use Fault::*;
    const FAULTS: [Fault; 10] = [
        Dead,
        ReadError,
        WriteError,
        SyncError,
        ReadOnly,
        Full,
        Vanish,
        FlippedRead,
        LostWrite,
        MisplacedWrite,
    ];
    let (disk, after) = (rng.u8(..), rng.u32(..32) >> rng.u8(..4));
    let lasts = [1, 1, 3, 20, u32::MAX][rng.usize(..5)];
    Inject(disk, FAULTS[rng.usize(..FAULTS.len())], after, lasts)
}

fn mishap(rng: &mut Rng) -> Mishap {
    match rng.u8(..20) {
        0 => CrashInCheckpoint(crash(rng)),
        1..5 => CrashAfter(rng.u32(..120) >> rng.u8(..3), crash(rng)),
        5..8 => Unplug(rng.u8(..)),
        8..11 => Restore(rng.u8(..)),
        11..16 => injection(rng),
        16..18 => Hang(rng.u8(..), [3, 50, 400, u16::MAX][rng.usize(..4)]),
        _ => Rot(rng.u8(..), rng.u8(1..12)),
    }
}

/// Disks return, rot and go, and `relapse` percent of recoveries crash too.
pub fn downtime(rng: &mut Rng, parity: usize, disks: usize, relapse: u8) -> Vec<Mishap> {
    let mut mishaps = Vec::from_iter((rng.u8(..3) == 0).then_some(RestoreAll));
    match rng.u8(..8) {
        0 => mishaps.push(Rot(rng.u8(..), 4)),
        1 => mishaps.push(injection(rng)),
        2 => mishaps.push(Swap),
        _ => {}
    }
    let losses = [0, 1, parity, 2 * parity][rng.usize(..4)];
    mishaps.extend((0..losses).map(|_| Unplug(rng.u8(..))));
    if rng.u8(..100) < relapse {
        mishaps.push(match rng.u8(..3) {
            0 => CrashInCheckpoint(crash(rng)),
            _ => CrashAfter(rng.u32(..16 * disks as u32), crash(rng)),
        });
    }
    mishaps
}

fn change_of_disks(rng: &mut Rng, rig: Rig) -> Step {
    let (width, disk) = (rng.usize(2..=rig.disks + 1), rng.u8(..));
    let r = rng.usize(1..width.min(4));
    let kind = [Rs, Rs, PmRbt, Clay][rng.usize(..4)];
    match rng.u8(..4) {
        0 => Step::Replace(disk),
        1 => Step::Add,
        2 => Step::Remove(disk),
        _ => Step::Reshape(Shape(kind, width - r, r)),
    }
}

fn copy(rng: &mut Rng, reach: usize) -> Step {
    let mut spot = || (rng.u8(..3), rng.usize(..reach) >> (rng.u8(..3) * 8));
    let (source, target) = (spot(), spot());
    let len = [300, 9000, reach][rng.usize(..3)];
    Step::Do(Op::Copy(
        (rng.u8(..3) == 0).then(|| rng.u8(..)),
        source,
        target,
        rng.usize(1..len),
    ))
}

/// Steps that belong in this order, and that others may come between.
fn history(rng: &mut Rng, reach: usize) -> Vec<Step> {
    use Step::{DeleteSnapshot, Purge, Receive, RollBack, Send, Snapshot};
    let (name, other, part) = (rng.u8(..4), rng.u8(4..6), Receive(rng.u8(..100)));
    match rng.u8(..16) {
        0..4 => vec![Snapshot(name)],
        4..6 => vec![Snapshot(name), DeleteSnapshot(rng.u8(..))],
        6..8 => vec![Snapshot(name), RollBack(rng.u8(..))],
        8..10 => vec![
            Snapshot(name),
            Snapshot(other),
            Send,
            RollBack(1),
            part,
            Receive(100),
        ],
        10 => vec![Snapshot(name), Send, Purge, part, Receive(100)],
        _ => vec![copy(rng, reach), copy(rng, reach)],
    }
}

impl Schedule {
    /// Puts snapshots, clones and streams among its steps, but for the last few.
    fn with_history(mut self, count: usize, reach: usize) -> Schedule {
        let rng = &mut Rng::with_seed(self.seed ^ 0x5aa9);
        for _ in 0..count {
            let mut at = rng.usize(3..self.steps.len() - 2);
            for step in history(rng, reach) {
                self.steps.insert(at, step);
                // A stream is taken only while the files are as its base has them.
                let is_urgent = matches!(
                    step,
                    Step::RollBack(_) | Step::Purge | Step::Receive(_) | Step::Send
                );
                let gap = if is_urgent {
                    rng.usize(..6) / 5
                } else {
                    rng.usize(..8)
                };
                at = (at + 1 + gap).min(self.steps.len() - 2);
            }
        }
        self
    }

    /// Has most files kept whole, from some step on.
    pub fn with_layouts(mut self) -> Schedule {
        let rng = &mut Rng::with_seed(self.seed ^ 0xa22a);
        let last = self.steps.len() - 2;
        for _ in 0..rng.usize(1..5) + last / 20 {
            let step = match rng.u8(..8) {
                0 => Step::SetLayout(rng.u8(..), rng.bool()),
                1 => Step::Do(Op::Append(rng.u8(..), rng.usize(1..60_000))),
                _ => Step::Arrange(rng.u8(..40)),
            };
            self.steps.insert(rng.usize(3..=last), step);
        }
        self.steps
            .insert(rng.usize(2..=last.min(8)), Step::SetLayout(0, true));
        self
    }

    /// Has most data compressed, from some step on.
    pub fn with_compression(mut self) -> Schedule {
        let rng = &mut Rng::with_seed(self.seed ^ 0xc0de);
        let last = self.steps.len() - 2;
        for _ in 0..rng.usize(1..5) + last / 20 {
            let step = match rng.u8(..8) {
                0..3 => Step::SetCompression(rng.u8(..), Compression::ALL[rng.usize(..3)]),
                3..5 => Step::Do(Op::Append(rng.u8(..), rng.usize(1..60_000))),
                _ => Step::Arrange(rng.u8(..20)),
            };
            self.steps.insert(rng.usize(3..=last), step);
        }
        let first = Step::SetCompression(0, Compression::ALL[rng.usize(1..3)]);
        self.steps.insert(rng.usize(2..=last.min(4)), first);
        self
    }

    /// Encrypts its pool, whose key changes now and then.
    pub fn with_encryption(mut self) -> Schedule {
        let rng = &mut Rng::with_seed(self.seed ^ 0x5ec2);
        self.rig.is_encrypted = true;
        for _ in 0..rng.usize(..3) {
            self.steps
                .insert(rng.usize(2..self.steps.len() - 1), Step::ChangeKey);
        }
        self
    }

    /// The same as [`Schedule::faulty`], with a fast disk whose luck is worse still.
    pub fn with_a_fast_disk(seed: u64) -> Schedule {
        use FastEvent::*;
        let (mut schedule, rng) = (Schedule::faulty(seed), &mut Rng::with_seed(seed ^ 0xfa57));
        for _ in 0..rng.usize(2..12) {
            let event = match rng.u8(..12) {
                0..2 => Add,
                2 => Remove,
                3..5 => Unplug,
                5..7 => Restore,
                7 => Rot,
                8 => Hang([3, 50, 400, u16::MAX][rng.usize(..4)]),
                9 => Swap,
                _ => {
                    let Mishap::Inject(_, fault, after, lasts) = injection(rng) else {
                        unreachable!("it injects")
                    };
                    Inject(fault, after, lasts)
                }
            };
            let (at, then) = (rng.usize(3..schedule.steps.len() - 1), housekeeping(rng));
            schedule.steps.splice(at..at, [Step::Fast(event), then]);
        }
        schedule
            .steps
            .splice(2..2, [Step::Fast(Add), Step::Work(rng.u8(..4))]);
        schedule
    }

    /// A short life with much bad luck.
    pub fn faulty(seed: u64) -> Schedule {
        let rng = &mut Rng::with_seed(seed);
        let plain = if seed % 16 == 15 {
            Schedule::crowded(seed, rng)
        } else {
            Schedule::unlucky(seed, rng)
        };
        plain.with_history(rng.usize(..6), 60_000)
    }

    fn unlucky(seed: u64, rng: &mut Rng) -> Schedule {
        let (rig, reckless, changing) = (Rig::random(rng), rng.u8(..4) == 0, rng.u8(..3) == 0);
        let mut steps = vec![Step::Do(Op::Append(0, rng.usize(1..80_000)))];
        let longest = [16, 16, 32, 64][rng.usize(..4)];
        for _ in 0..rng.usize(6..longest) {
            steps.push(match rng.u8(..216) {
                0..24 if changing => change_of_disks(rng, rig),
                0..88 => match Op::random(rng, 60_000) {
                    // A punch of scattered extents is several operations.
                    Op::Punch(file, offset, len) => Step::Do(Op::Punch(file, offset.max(256), len)),
                    op => Step::Do(op),
                },
                88 => Step::Scatter(rng.u8(..2)),
                89..150 => housekeeping(rng),
                150..153 => Step::Probe,
                153 => Step::Heal,
                154 => Step::Renew,
                155..158 => Step::Rival(rng.u32(..40 * rig.disks as u32), rng.u32(1..4)),
                158..164 => Step::CopyDisk(rng.u8(..)),
                164..170 => Step::SwapDisk(rng.bool()),
                170 => Step::Forge,
                _ => Step::Suffer(mishap(rng)),
            });
        }
        steps.push(Step::CrashNow(Crash::PowerCut));
        steps.extend((rng.u8(..4) == 0).then_some(Step::Renew));
        steps.push(Step::Empty);
        Schedule {
            reckless,
            ..Schedule::of(seed, rig, &steps)
        }
    }

    /// The same on more disks, of which some stay away until the pool heals by itself.
    pub fn neglected(seed: u64) -> Schedule {
        let (mut schedule, rng) = (Schedule::faulty(seed), &mut Rng::with_seed(seed ^ 0x4ea1));
        schedule.rig.disks += rng.usize(..3);
        for _ in 0..rng.usize(2..7) {
            let steps: &[Step] = match rng.u8(..10) {
                0..2 => &[Step::AddSpare],
                2..6 => &[
                    Step::Suffer(Unplug(rng.u8(..))),
                    Step::Neglect(31),
                    Step::Work(rng.u8(..12)),
                ],
                6 => &[Step::Neglect(rng.u8(..40))],
                7..9 => &[
                    Step::Suffer(RestoreAll),
                    Step::Neglect(2),
                    Step::Work(rng.u8(..6)),
                ],
                _ => &[Step::ResizeBlocks(16 << rng.u8(..3))],
            };
            let at = rng.usize(3..schedule.steps.len() - 1);
            schedule.steps.splice(at..at, steps.iter().copied());
        }
        schedule
    }

    /// Small disks with many files, which the pool or another program fills.
    fn crowded(seed: u64, rng: &mut Rng) -> Schedule {
        let (shape, disks) = [
            (Shape(Rs, 2, 1), 3),
            (Shape(Rs, 2, 1), 4),
            (Shape(PmRbt, 2, 2), 4),
        ][rng.usize(..3)];
        let rig = Rig {
            disk_kib: rng.u64(1200..1700),
            ..Rig::new(shape, disks)
        };
        let mut steps = vec![Step::Crowd(rng.u8(60..))];
        for _ in 0..rng.usize(4..14) {
            steps.push(match rng.u8(..16) {
                0..2 => Step::Fill(rng.u8(..2)),
                2..5 => Step::Thin(rng.u8(2..9)),
                5..9 => Step::Do(Op::Write(
                    rng.u8(..2),
                    rng.usize(..400_000),
                    rng.usize(1..30_000),
                )),
                9..12 => housekeeping(rng),
                12 => Step::Suffer(Unplug(rng.u8(..))),
                13 => Step::Suffer(Restore(rng.u8(..))),
                _ => Step::Suffer(CrashAfter(rng.u32(..200), crash(rng))),
            });
        }
        // With most of the reserve gone too, a checkpoint has to be made in place.
        let squeeze: &[Step] = match rng.u8(..4) {
            0 => &[Step::Suffer(Squeeze(0))],
            1 => &[
                Step::SyncPool,
                Step::Commit(Flush::Checkpoint),
                Step::Thin(3),
                Step::Suffer(Squeeze(300)),
            ],
            _ => &[],
        };
        let at = rng.usize(1..=steps.len());
        steps.splice(at..at, squeeze.iter().copied());
        steps.extend([Step::CrashNow(Crash::PowerCut), Step::Purge, Step::Empty]);
        Schedule::of(seed, rig, &steps)
    }

    /// A long life of operations, with remounts and lost disks but no crash.
    pub fn busy(seed: u64) -> Schedule {
        let rng = &mut Rng::with_seed(seed);
        let mut rig = Rig::random(rng);
        let reach = [20_000, 100_000, 600_000][rng.usize(..3)];
        if rng.u8(..4) == 0 {
            // It fills up.
            rig.disk_kib = 6 * rig.block_kib + 1040;
        }
        let step = |_| match rng.u16(..400) {
            0..40 => housekeeping(rng),
            40..42 => Step::Scatter(rng.u8(..)),
            42..45 => Step::Suffer(Unplug(rng.u8(..))),
            45 => Step::Suffer(Restore(rng.u8(..))),
            46 => [Step::Heal, Step::Renew][rng.usize(..2)],
            47 => Step::Remount,
            _ => Step::Do(Op::random(rng, reach)),
        };
        let mut steps: Vec<_> = (0..500).map(step).collect();
        steps.extend([Step::Check, Step::Remount, Step::Empty]);
        Schedule::of(seed, rig, &steps)
    }

    /// The same with many snapshots and clones, and a second pool that follows.
    pub fn mirrored(seed: u64) -> Schedule {
        let mut schedule = Schedule::busy(seed).with_history(50, 60_000);
        for at in (20..schedule.steps.len() - 2).step_by(25).rev() {
            schedule.steps.insert(at, Step::Mirror);
        }
        schedule
    }
}
