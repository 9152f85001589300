//! The daemon's end of the socket. Only its own user and root are served.

use std::io::BufReader;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock, Weak, mpsc};

use anyhow::{Result, bail};
use parking_lot::Mutex;
use rustix::net::SendFlags;
use serde_json::{Value, to_value};

use super::options::MountOptions;
use super::protocol::{
    self, Answer, Greeting, HEARTBEAT, Old, Prospect, REQUEST_LIMIT, Range, Request,
};
use super::status::Status;
use super::{paths, socket};
use crate::code::{Code, CodeKind, CodeRequest, CodeSpec};
use crate::disk::Drive;
use crate::fs::Fs;
use crate::fuse::Connection;
use crate::ids::MemberId;
use crate::pool::Pool;
use crate::text;
use crate::upkeep::{self, Upkeep};

pub struct Mounted {
    pub device: u64,
    /// As they were at first.
    pub options: MountOptions,
    pub connection: Weak<Connection>,
}

pub struct Server {
    pub fs: Arc<Fs>,
    pub upkeep: Arc<Upkeep>,
    pub mountpoint: PathBuf,
    pub mounted: OnceLock<Mounted>,
    pub closing: AtomicBool,
    /// Commands that wait for the daemon to end.
    mourners: Mutex<Vec<UnixStream>>,
}

fn beat(stream: &UnixStream) {
    // Whoever does not read is not waiting.
    let _ = rustix::net::send(stream, b" ", SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
}

/// Runs `work`, and meanwhile `beat` at every heartbeat.
fn beating<T>(beat: impl Fn() + Send, work: impl FnOnce() -> T) -> T {
    std::thread::scope(|scope| {
        let (_working, done) = mpsc::channel::<()>();
        // Without a thread for it, the work is still done.
        let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
            while done.recv_timeout(HEARTBEAT) == Err(mpsc::RecvTimeoutError::Timeout) {
                beat();
            }
        });
        work()
    })
}

impl Server {
    pub fn new(fs: Arc<Fs>, mountpoint: PathBuf) -> Arc<Server> {
        let upkeep = Upkeep::new(fs.clone());
        Arc::new(Server {
            fs,
            upkeep,
            mountpoint,
            mounted: OnceLock::new(),
            closing: AtomicBool::new(false),
            mourners: Mutex::default(),
        })
    }

    fn pool(&self) -> &Pool {
        &self.fs.pool
    }

    fn is_unmounted(&self) -> bool {
        let connection = self.mounted.get().map(|it| it.connection.upgrade());
        connection.is_some_and(|held| held.is_none_or(|held| held.has_ended()))
    }

    /// Serves `listener` in the background, until it is shut down.
    pub fn serve(self: &Arc<Self>, listener: Arc<UnixListener>) {
        let server = self.clone();
        crate::spawn("control", move || {
            for stream in listener.incoming() {
                match stream {
                    Ok(stream) => server.admit(stream),
                    Err(error) if error.kind() == std::io::ErrorKind::InvalidInput => return,
                    Err(_) => std::thread::sleep(std::time::Duration::from_millis(100)),
                }
            }
        });
    }

    fn admit(self: &Arc<Self>, stream: UnixStream) {
        let owner = rustix::process::geteuid().as_raw();
        if socket::peer(&stream).is_ok_and(|(uid, _)| uid == 0 || uid == owner) {
            let server = self.clone();
            crate::spawn("command", move || drop(server.converse(stream)));
        } else {
            let refusal: Answer<()> = Err(
                "permission denied: only root and the user who mounted the pool may manage it"
                    .to_owned(),
            );
            let _ = protocol::send(&stream, &refusal);
        }
    }

    fn converse(&self, stream: UnixStream) -> std::io::Result<()> {
        let mut reader = BufReader::new(&stream);
        loop {
            let request = protocol::receive(&mut reader, REQUEST_LIMIT).inspect_err(|error| {
                let _ = protocol::send(
                    &stream,
                    &Answer::<()>::Err(format!(
                        "the request makes no sense to this daemon: {error}"
                    )),
                );
            })?;
            if matches!(request, Request::AwaitExit) {
                self.mourners.lock().push(stream.try_clone()?);
            }
            let answer = beating(|| beat(&stream), || self.answer(request));
            protocol::send(&stream, &answer.map_err(|error| format!("{error:#}")))?;
        }
    }

    /// Runs `work`, and shows those who wait for the daemon's end that it is alive.
    pub fn keep_mourners_waiting<T>(&self, work: impl FnOnce() -> T) -> T {
        beating(|| self.mourners.lock().iter().for_each(beat), work)
    }

    /// Tells those who wait how the daemon has ended.
    pub fn announce_exit(&self, outcome: &Answer<()>) {
        for stream in self.mourners.lock().iter() {
            // One that is suspended must not keep the daemon.
            let _ = stream.set_write_timeout(Some(HEARTBEAT));
            let _ = protocol::send(stream, outcome);
        }
    }

    pub fn status(&self) -> crate::error::Result<Status> {
        Status::of(
            self.pool(),
            &self.upkeep,
            Some(text::path(&self.mountpoint)),
        )
    }

    pub fn answer(&self, request: Request) -> Result<Value> {
        let (pool, closing) = (self.pool(), self.closing.load(SeqCst));
        let options = self.mounted.get().map(|mounted| &mounted.options);
        Ok(match request {
            Request::Hello => to_value(Greeting {
                mountpoint: text::path(&self.mountpoint),
                closing: closing || self.is_unmounted(),
                read_only: pool.is_read_only_by_choice(),
                allow_idmap: options.is_some_and(|options| options.allow_idmap),
                alert: options.and_then(|options| options.alert.clone()),
            }),
            Request::AwaitExit => to_value(()),
            Request::Status { probe } => {
                if probe && !closing {
                    pool.inspect(true);
                }
                to_value(self.status()?)
            }
            _ if closing => bail!("the pool is being unmounted"),
            Request::Sync => {
                // A file that was deleted a moment ago may not have been freed yet.
                let _ = self.fs.free_orphans();
                to_value(pool.sync()?)
            }
            Request::Dirsync(on) => {
                self.fs.dirsync.store(on, SeqCst);
                to_value(())
            }
            Request::Locate { ino } => {
                let range = |at: crate::pool::Location| Range {
                    offset: at.offset,
                    length: at.length,
                    path: text::path(&at.path),
                    block_offset: at.block_offset,
                };
                to_value(pool.locate(ino)?.into_iter().map(range).collect::<Vec<_>>())
            }
            Request::Replace { old, new, force } => {
                let old = self.member(&old)?;
                if self.take_back(Path::new(&new))? {
                    bail!(
                        "{} is a disk of this pool, and has been taken back in; see `regenfs status`",
                        text::path(Path::new(&new))
                    );
                }
                to_value(pool.replace(old, self.newcomer(Path::new(&new), Some(old))?, force)?)
            }
            Request::Add { new } if self.take_back(Path::new(&new))? => to_value(()),
            Request::Add { new } => to_value(pool.add(self.newcomer(Path::new(&new), None)?)?),
            Request::Remove { old } => to_value(pool.remove(self.member(&old)?)?),
            Request::Reshape {
                data,
                parity,
                code,
                force,
            } => to_value(self.reshape(data, parity, code, force)?.to_string()),
            Request::Prospects => to_value(self.prospects()?),
            Request::Scrub => to_value(self.upkeep.start_scrub()?),
            Request::LostFiles => {
                let shown = |path: Vec<u8>| {
                    format!("{}/{}", text::path(&self.mountpoint), text::name(&path))
                };
                to_value(
                    upkeep::lost_files(pool)?
                        .into_iter()
                        .map(shown)
                        .collect::<Vec<_>>(),
                )
            }
        }?)
    }

    fn member(&self, old: &Old) -> Result<MemberId> {
        Ok(self.pool().view(|state| match old {
            Old::Slot(slot) => state.member_in_slot(*slot),
            Old::Path(path) => state.member_at(Path::new(path)),
        })?)
    }

    /// Takes in the missing disk that `dir` holds. Returns whether there is one.
    fn take_back(&self, dir: &Path) -> Result<bool> {
        self.check_outside(dir)?;
        Ok(self.pool().take_back(&paths::drive(dir.to_owned()))?)
    }

    /// Refuses a directory that lies in the pool, or the pool in it.
    fn check_outside(&self, dir: &Path) -> Result<()> {
        if !dir.is_absolute() {
            bail!("{} is not an absolute path", text::path(dir));
        }
        paths::check_mountpoint(&self.mountpoint, dir)?;
        let mounted = self.mounted.get();
        mounted.map_or(Ok(()), |it| paths::check_not_stored_on(it.device, dir))
    }

    /// The drive for a new disk. It may lie where the disk that it `replaces` was.
    fn newcomer(&self, dir: &Path, replaces: Option<MemberId>) -> Result<Arc<Drive>> {
        self.check_outside(dir)?;
        self.pool().inspect(true);
        let present = self.pool().disks.readable();
        let others = self.pool().view(|state| {
            let others = state
                .roster
                .active()
                .filter(|member| Some(member.id) != replaces || present.contains(member.id));
            Ok(others
                .map(|member| (member.clone(), state.path_of(member.id)))
                .collect::<Vec<_>>())
        })?;
        for (member, path) in others {
            paths::check_apart(dir, &path)?;
            if path == dir && !present.contains(member.id) {
                bail!(
                    "{} is where slot {} belongs; to put a new disk there, replace that slot",
                    text::path(dir),
                    member.slot
                );
            }
        }
        Ok(paths::drive(dir.to_owned()))
    }

    /// Parity stays unless given. Data blocks then fill the remaining disks.
    fn reshape(
        &self,
        data: Option<usize>,
        parity: Option<usize>,
        code: Option<CodeKind>,
        force: bool,
    ) -> Result<CodeSpec> {
        let (now, disks) = self.pool().view(|state| {
            Ok((
                state.current_code().spec().clone(),
                state.roster.voters().len(),
            ))
        })?;
        let r = parity.unwrap_or(now.r());
        let only_the_code = parity.is_none();
        let mut request = CodeRequest::new(
            data.unwrap_or(if only_the_code {
                now.k()
            } else {
                disks.saturating_sub(r)
            }),
            r,
        );
        request.kind = code;
        Ok(self.pool().reshape(&request, force)?)
    }

    /// Stripes as wide as the pool, with the same parity and with one more.
    fn prospects(&self) -> Result<Vec<Prospect>> {
        Ok(self.pool().view(|state| {
            let (now, disks) = (state.current_code(), state.roster.voters().len());
            let mut prospects = Vec::new();
            for parity in [now.r(), now.r() + 1]
                .into_iter()
                .filter(|parity| disks > now.n() && disks > *parity)
            {
                if let Ok(code) =
                    CodeSpec::reed_solomon(disks - parity, parity).and_then(|spec| Code::new(&spec))
                {
                    let capacity_bytes = state.capacity_under(&code)?;
                    let gain_bytes = capacity_bytes.saturating_sub(state.capacity_under(now)?);
                    prospects.push(Prospect {
                        data: code.k(),
                        parity,
                        capacity_bytes,
                        gain_bytes,
                    });
                }
            }
            Ok(prospects)
        })?)
    }
}
