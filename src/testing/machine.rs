//! A computer with simulated disks, which fail and lose power on cue.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::volume::Volume;
use crate::buf::PAGE;
use crate::crypto::Key;
use crate::disk::{DiskIo, FsStats};
use crate::format::files;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// `EIO` from every call.
    Dead,
    ReadError,
    /// `EIO` from `stat` and its kin.
    LookError,
    /// `EIO`, with or without the change having been made.
    WriteError,
    SyncError,
    ReadOnly,
    /// Another program takes all free space.
    Full,
    /// The cable is pulled.
    Vanish,
    FlippedRead,
    LostWrite,
    MisplacedWrite,
}

/// The syncs on the path of a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncOf {
    BlockFile,
    BlockDirectory,
    BlocksDirectory,
    Journal,
    Pages,
    State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Call {
    Look,
    Read,
    Write,
    /// Of a name or a length.
    Change,
    Sync,
}

#[derive(Clone, Default)]
pub struct Bay {
    pub volume: Volume,
    pub unplugged: bool,
    /// It answers no call before then.
    pub hung_until: Option<Instant>,
    /// How often it has been mounted anew.
    pub mounts: u64,
    /// With the calls that it still spares, and those that it then strikes.
    fault: Option<(Fault, u32, u32)>,
    /// Files that lost writes with the cable, which their descriptors would report.
    severed: BTreeSet<String>,
    size_bytes: u64,
}

/// Real disks work side by side, and ours in turn. So when the daemon dies, each
/// disk whose turn has not come yet still gets a few calls.
#[derive(Clone, Copy)]
struct Death {
    bay: usize,
    calls_left: u32,
    /// It died among block files. What follows those has to wait for every disk.
    in_blocks: bool,
}

/// When the daemon is to die.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Doom {
    InPlaceOf(u32),
    /// As soon as one disk has a new checkpoint.
    AfterState,
}

#[derive(Clone)]
pub struct Machine {
    pub bays: Vec<Bay>,
    pub rng: Rng,
    /// Counts the calls that change a disk. Each is a crash point.
    pub calls: u32,
    pub doom: Option<Doom>,
    /// Syncs of this kind do nothing, to prove that the simulator notices.
    pub ignored: Option<SyncOf>,
    /// What another daemon does after so many more calls of any kind.
    pub interlude: Option<(u32, Arc<dyn Fn() + Send + Sync>)>,
    /// If it is there, the calls for blocks are added to it.
    pub trace: Option<Vec<Traced>>,
    /// That of its pool, if that is encrypted.
    pub key: Option<Key>,
    death: Option<Death>,
}

/// A read, with its range, or a sync.
#[derive(Clone, Debug)]
pub struct Traced {
    pub bay: usize,
    pub name: String,
    pub read: Option<Range<u64>>,
}

impl Death {
    const COMPLETE: Death = Death {
        bay: usize::MAX,
        calls_left: 0,
        in_blocks: false,
    };
}

impl Fault {
    /// Whether it leaves wrong bytes on a disk without telling.
    pub fn is_silent(self) -> bool {
        matches!(self, Fault::LostWrite | Fault::MisplacedWrite)
    }

    /// Whether it can hide a disk's last commit from a mount.
    pub fn hides_commits(self) -> bool {
        self.is_silent() || matches!(self, Fault::Dead | Fault::ReadError | Fault::FlippedRead)
    }

    fn strikes(self, call: Call) -> bool {
        match self {
            Fault::Dead | Fault::Vanish | Fault::Full => true,
            Fault::ReadError | Fault::FlippedRead => call == Call::Read,
            Fault::WriteError | Fault::ReadOnly => matches!(call, Call::Write | Call::Change),
            Fault::LookError => call == Call::Look,
            Fault::SyncError => call == Call::Sync,
            Fault::LostWrite | Fault::MisplacedWrite => call == Call::Write,
        }
    }
}

impl SyncOf {
    fn name(name: &str) -> Option<SyncOf> {
        match name.split('/').skip(1).collect::<Vec<_>>()[..] {
            [files::BLOCKS, _, _] => Some(SyncOf::BlockFile),
            [files::BLOCKS, _] => Some(SyncOf::BlockDirectory),
            [files::BLOCKS] => Some(SyncOf::BlocksDirectory),
            [files::JOURNAL] => Some(SyncOf::Journal),
            [files::PAGES] => Some(SyncOf::Pages),
            [file] if files::STATES.contains(&file) => Some(SyncOf::State),
            _ => None,
        }
    }
}

impl Bay {
    pub fn arm(&mut self, fault: Fault, after: u32, lasts: u32) {
        self.fault = Some((fault, after, lasts));
    }

    pub fn unplug(&mut self, rng: &mut Rng) {
        let unsynced = self.volume.unsynced_files().map(str::to_owned);
        self.severed.extend(unsynced);
        self.volume.cut_power(rng);
        self.unplugged = true;
    }

    /// Whether a sync is still to fail for the last time that it was unplugged.
    pub fn owes_an_error(&self) -> bool {
        !self.severed.is_empty()
    }

    /// Plugs the disk in, and ends its faults. Damage stays.
    pub fn restore(&mut self) {
        (self.unplugged, self.fault, self.hung_until) = (false, None, None);
        self.volume.capacity_bytes = self.size_bytes;
    }

    fn fault_for(&mut self, call: Call) -> Option<Fault> {
        let (fault, after, lasts) = self.fault.as_mut().filter(|it| it.0.strikes(call))?;
        if *after > 0 {
            *after -= 1;
            return None;
        }
        let fault = *fault;
        *lasts -= 1;
        if *lasts == 0 || matches!(fault, Fault::Full | Fault::Vanish) {
            self.fault = None;
        }
        Some(fault)
    }
}

impl Machine {
    pub fn new() -> Machine {
        Machine {
            bays: Vec::new(),
            rng: Rng::with_seed(0),
            calls: 0,
            doom: None,
            ignored: None,
            interlude: None,
            trace: None,
            key: None,
            death: None,
        }
    }

    /// Adds a blank disk, and returns its bay.
    pub fn install(&mut self, size_bytes: u64) -> usize {
        let mut bay = Bay {
            size_bytes,
            ..Bay::default()
        };
        bay.restore();
        self.bays.push(bay);
        self.bays.len() - 1
    }

    pub fn is_dead(&self) -> bool {
        self.death.is_some()
    }

    /// Makes way for the next daemon.
    pub fn restart(&mut self, power_cut: bool) {
        self.death = None;
        self.bays.iter_mut().for_each(|bay| bay.hung_until = None);
        for bay in self.bays.iter_mut().filter(|_| power_cut) {
            bay.volume.cut_power(&mut self.rng);
        }
    }

    fn survives(&mut self, bay: usize, call: Call, name: &str) -> bool {
        let in_blocks = name.contains(files::BLOCKS);
        let changes = !matches!(call, Call::Look | Call::Read);
        let Some(death) = &mut self.death else {
            let is_due = |doom: &mut Doom| matches!(doom, Doom::InPlaceOf(at) if *at <= self.calls);
            if changes && self.doom.take_if(is_due).is_some() {
                self.death = Some(Death {
                    bay,
                    calls_left: 0,
                    in_blocks,
                });
            }
            self.calls += u32::from(changes);
            return self.death.is_none();
        };
        if bay < death.bay || (changes && in_blocks != death.in_blocks) {
            *death = Death::COMPLETE;
        } else if bay > death.bay {
            (death.bay, death.calls_left) = (bay, self.rng.u32(..4));
        }
        let survives = death.calls_left > 0;
        death.calls_left -= u32::from(survives && changes);
        survives
    }
}

struct SimDisk {
    machine: Arc<Mutex<Machine>>,
    bay: usize,
    path: PathBuf,
}

pub(super) fn disk(machine: &Arc<Mutex<Machine>>, bay: usize) -> Arc<dyn DiskIo> {
    machine.lock().bays[bay].severed.clear();
    let (machine, path) = (machine.clone(), PathBuf::from(format!("/{bay}")));
    Arc::new(SimDisk { machine, bay, path })
}

/// The bay whose disk has this path.
pub fn bay_at(path: &Path) -> Option<usize> {
    path.file_name()?.to_str()?.parse().ok()
}

impl SimDisk {
    /// Runs `work`, which is told of a fault that it must act out itself.
    fn call<T>(
        &self,
        call: Call,
        name: &str,
        work: impl FnOnce(&mut Volume, Option<Fault>, &mut Rng) -> io::Result<T>,
    ) -> io::Result<T> {
        let is_due =
            |(calls, _): &mut (u32, _)| std::mem::replace(calls, calls.saturating_sub(1)) == 0;
        let interlude = self.machine.lock().interlude.take_if(is_due);
        interlude.into_iter().for_each(|(_, interlude)| interlude());
        let machine = &mut *self.machine.lock();
        if !machine.survives(self.bay, call, name) {
            return Err(Errno::IO.into());
        }
        let (bay, rng) = (&mut machine.bays[self.bay], &mut machine.rng);
        let fault = bay.fault_for(call);
        if !matches!(call, Call::Look | Call::Read) || fault.is_some() {
            log::trace!("disk {}: {call:?} {name} {fault:?}", self.bay);
        }
        match fault {
            Some(Fault::Vanish) => bay.unplug(rng),
            Some(Fault::Full) => bay.volume.capacity_bytes = bay.volume.used_bytes(),
            _ => {}
        }
        match fault {
            // An empty mount point.
            _ if bay.unplugged => work(&mut Volume::default(), None, rng).and_then(|done| {
                let looks = call == Call::Look;
                looks.then_some(done).ok_or(Errno::NOENT.into())
            }),
            _ if call == Call::Sync && bay.severed.remove(name) => Err(Errno::IO.into()),
            Some(Fault::Dead | Fault::ReadError | Fault::LookError) => Err(Errno::IO.into()),
            Some(Fault::ReadOnly) => Err(Errno::ROFS.into()),
            Some(Fault::WriteError) if rng.bool() => Err(Errno::IO.into()),
            Some(Fault::WriteError) => work(&mut bay.volume, None, rng).and(Err(Errno::IO.into())),
            Some(Fault::SyncError) => {
                bay.volume.fail_sync(name, rng);
                Err(Errno::IO.into())
            }
            _ => work(&mut bay.volume, fault, rng),
        }
    }

    fn trace(&self, name: &str, read: Option<Range<u64>>) {
        if let Some(trace) = &mut self.machine.lock().trace
            && name.contains(files::BLOCKS)
        {
            trace.push(Traced {
                bay: self.bay,
                name: name.to_owned(),
                read,
            });
        }
    }

    fn plain<T>(
        &self,
        call: Call,
        name: &str,
        work: impl FnOnce(&mut Volume) -> io::Result<T>,
    ) -> io::Result<T> {
        self.call(call, name, |volume, _, _| work(volume))
    }

    fn sync_by(&self, name: &str, sync: fn(&mut Volume, &str) -> io::Result<()>) -> io::Result<()> {
        self.trace(name, None);
        let (kind, machine) = (SyncOf::name(name), self.machine.lock());
        let ignored = kind.is_some() && kind == machine.ignored;
        // A mount also syncs the state files that it finds.
        let fatal = machine.doom == Some(Doom::AfterState)
            && kind == Some(SyncOf::State)
            && (machine.bays[self.bay].volume.unsynced_files()).any(|file| file == name);
        drop(machine);
        self.plain(Call::Sync, name, |volume| match ignored {
            true => volume.size(name).map(drop),
            false => sync(volume, name),
        })?;
        if fatal {
            let mut machine = self.machine.lock();
            (machine.doom, machine.death) = (None, Some(Death::COMPLETE));
        }
        Ok(())
    }
}

impl DiskIo for SimDisk {
    fn path(&self) -> &Path {
        &self.path
    }

    fn space(&self) -> io::Result<FsStats> {
        let (total_bytes, unplugged, identity) = {
            let bay = &self.machine.lock().bays[self.bay];
            (bay.size_bytes, bay.unplugged, bay.mounts)
        };
        self.plain(Call::Look, "", |volume| {
            Ok(FsStats {
                total_bytes,
                free_bytes: volume.capacity_bytes.saturating_sub(volume.used_bytes()),
                free_inodes: u64::MAX,
                filesystem: self.bay as u64,
                device: self.bay as u64,
                identity,
                stamp: (unplugged || volume.capacity_bytes == 0).into(),
                ..FsStats::default()
            })
        })
    }

    fn list(&self, dir: &str) -> io::Result<Vec<String>> {
        self.plain(Call::Look, dir, |volume| volume.list(dir))
    }

    fn make_dir(&self, dir: &str) -> io::Result<()> {
        self.plain(Call::Change, dir, |volume| volume.make_dir(dir))
    }

    fn remove_dir(&self, dir: &str) -> io::Result<()> {
        self.plain(Call::Change, dir, |volume| volume.remove_dir(dir))
    }

    fn sync_dir(&self, dir: &str) -> io::Result<()> {
        self.sync_by(dir, Volume::sync_dir)
    }

    fn size(&self, file: &str) -> io::Result<u64> {
        self.plain(Call::Look, file, |volume| volume.size(file))
    }

    fn read(&self, file: &str, offset: u64, buf: &mut [u8]) -> io::Result<usize> {
        self.trace(file, Some(offset..offset + buf.len() as u64));
        self.call(Call::Read, file, |volume, fault, rng| {
            let count = volume.read(file, offset, buf)?;
            if fault == Some(Fault::FlippedRead) && count > 0 {
                buf[rng.usize(..count)] ^= 1 << rng.u8(..8);
            }
            Ok(count)
        })
    }

    fn peek(&self, file: &str) -> io::Result<Vec<u8>> {
        let mut page = vec![0; PAGE];
        let count = self.read(file, 0, &mut page)?;
        page.truncate(count);
        Ok(page)
    }

    fn write(&self, file: &str, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.call(Call::Write, file, |volume, fault, rng| {
            if !fault.is_some_and(Fault::is_silent) || volume.size(file).is_err() {
                return volume.write(file, offset, parts);
            } else if fault == Some(Fault::MisplacedWrite) {
                let files: Vec<_> = volume.files().map(str::to_owned).collect();
                let victim = &files[rng.usize(..files.len())];
                let pages = volume.size(victim)? / PAGE as u64;
                let offset = [offset, rng.u64(..=pages) * PAGE as u64][rng.usize(..2)];
                volume.write(victim, offset, parts)?;
                volume.sync(victim)?;
            }
            Ok(())
        })
    }

    fn allocate(&self, file: &str, len: u64) -> io::Result<bool> {
        self.plain(Call::Change, file, |volume| volume.allocate(file, len))?;
        Ok(true)
    }

    fn sync(&self, file: &str) -> io::Result<()> {
        self.sync_by(file, Volume::sync)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.plain(Call::Change, to, |volume| volume.rename(from, to))
    }

    fn remove(&self, file: &str) -> io::Result<()> {
        self.plain(Call::Change, file, |volume| volume.remove(file))
    }

    fn release(&self, abandon: bool) {
        if abandon {
            self.machine.lock().bays[self.bay].severed.clear();
        }
    }
}
