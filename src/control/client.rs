//! A command's end of the socket. No wait here outlasts a daemon that has stopped.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

use super::protocol::{self, Answer, Greeting, PART_LIMIT, Request, SILENCE};
use super::socket::{Address, Line};
use crate::daemon::mounts::Mount;
use crate::daemon::process;
use crate::daemon::status::Status;
use crate::text;

/// Waits are counted in these, so that a command that was itself suspended blames nobody.
const TICK: Duration = Duration::from_millis(200);
/// The silence that is enough from a process which a signal has stopped.
const STOPPED_LIMIT: Duration = Duration::from_secs(3);
/// A status may wait for hung disks, one after another.
const STATUS_LIMIT: Duration = Duration::from_secs(120);

pub struct Client {
    stream: BufReader<UnixStream>,
    /// The daemon's process id.
    pub pid: i32,
    /// What it said first, or why it turns this user away.
    pub greeting: Answer<Greeting>,
}

#[derive(Debug, thiserror::Error)]
enum Silence {
    #[error(
        "the daemon did not answer; if it has stopped, mount the pool again and its jobs resume"
    )]
    Gone,
    #[error("the daemon was killed; mount the pool again and its jobs resume")]
    Killed,
    #[error(
        "the daemon, process {0}, does not answer; it may still be starting, or be stopped: try again, or run `kill -CONT {0}`"
    )]
    Stopped(i32),
    #[error("the daemon, process {0}, is too slow to answer; its log may name a hung disk")]
    Slow(i32),
}

fn read_line(
    stream: &mut BufReader<UnixStream>,
    pid: i32,
    limit: Duration,
) -> Result<Vec<u8>, Silence> {
    let (mut line, mut silent, mut waited) = (Vec::new(), Duration::ZERO, Duration::ZERO);
    loop {
        let before = line.len();
        match stream.read_until(b'\n', &mut line) {
            Ok(_) if line.ends_with(b"\n") => return Ok(line),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => waited += TICK,
            _ => return Err(Silence::Gone),
        }
        silent = if line.len() > before {
            Duration::ZERO
        } else {
            silent + TICK
        };
        match process::state(pid) {
            // A daemon's first thread ends only when all are told to.
            Some(b'Z') => return Err(Silence::Killed),
            Some(b'T') if silent >= STOPPED_LIMIT => return Err(Silence::Stopped(pid)),
            _ if silent >= SILENCE => return Err(Silence::Stopped(pid)),
            _ if waited >= limit => return Err(Silence::Slow(pid)),
            _ => {}
        }
    }
}

fn decode<T: DeserializeOwned>(line: &[u8]) -> Result<Answer<T>> {
    serde_json::from_slice(line).context(
        "the daemon's answer makes no sense; if regenfs was upgraded, mount the pool again",
    )
}

fn dial(mount: &Mount) -> Result<Option<Line>> {
    Address::Device(mount.device)
        .connect(|uid| uid == mount.owner, None)
        .context("cannot reach the daemon")
}

/// A killed daemon cannot end while one of its threads waits, in the kernel, for a
/// request that the others would have served. Aborting the connection ends that wait.
fn release_killed(pid: i32) -> Result<()> {
    for mount in Mount::all()? {
        if dial(&mount)?.is_some_and(|line| line.pid == pid) {
            mount.abort();
        }
    }
    process::await_end(pid, SILENCE);
    Ok(())
}

impl Client {
    /// The daemon at the other end, unless it has died.
    pub(super) fn greet(line: Option<Line>) -> Result<Option<Client>> {
        let Some(Line { stream, pid }) = line else {
            return Ok(None);
        };
        stream.set_read_timeout(Some(TICK))?;
        stream.set_write_timeout(Some(SILENCE))?;
        // A daemon that turns us away says so without reading.
        let _ = protocol::send(&stream, &Request::Hello);
        let mut stream = BufReader::new(stream);
        match read_line(&mut stream, pid, STATUS_LIMIT) {
            Ok(line) => Ok(Some(Client {
                stream,
                pid,
                greeting: decode(&line)?,
            })),
            Err(Silence::Gone) => Ok(None),
            Err(Silence::Killed) => release_killed(pid).map(|()| None),
            Err(silence) => Err(silence.into()),
        }
    }

    /// The daemon behind a mount, unless it has died.
    pub fn of_mount(mount: &Mount) -> Result<Option<Client>> {
        let path = text::path(&mount.path);
        // A device number passes to the next mount at once, while its last daemon still listens.
        let connect = || -> Result<_> {
            let is_stale = |daemon: &Client| daemon.greeting.as_ref().is_ok_and(|it| it.closing);
            Ok(Client::greet(dial(mount)?)?.filter(|daemon| !is_stale(daemon)))
        };
        let daemon = match connect()? {
            // It may have begun to listen only just now.
            None if mount.answers()? => connect()?.map(Some),
            daemon => Some(daemon),
        };
        // If it has gone meanwhile, that may be the daemon of another pool.
        if !Mount::all()?
            .iter()
            .any(|now| (now.device, &now.path) == (mount.device, &mount.path))
        {
            bail!("{path} was unmounted just now; try again");
        }
        daemon.with_context(|| {
            format!("the daemon of {path} runs in another network namespace; run this where the pool was mounted")
        })
    }

    pub fn serving(mount: &Mount) -> Result<Client> {
        let path = text::shell_word(&text::path(&mount.path));
        Client::of_mount(mount)?.with_context(|| format!("the daemon of {path} is gone; mount the pool again, or run `regenfs unmount {path}`"))
    }

    /// What any user may know of the pool behind a mount.
    pub fn metrics(mount: &Mount) -> Result<Status> {
        let found = Address::Metrics(mount.device).connect(|uid| uid == mount.owner, None)?;
        let Some(Line { stream, pid }) = found else {
            // It has gone, or is of an earlier release.
            return Client::serving(mount)?.ask(&Request::Status { probe: false });
        };
        stream.set_read_timeout(Some(TICK))?;
        decode(&read_line(&mut BufReader::new(stream), pid, SILENCE)?)?
            .map_err(|message| anyhow!(message))
    }

    /// A daemon of format 1 would pass over the parts of a request that it does not know.
    pub fn require_format_2(&self) -> Result<()> {
        let greeting = self
            .greeting
            .as_ref()
            .map_err(|refusal| anyhow!("{refusal}"))?;
        if greeting.memory_bytes == 0 {
            bail!(
                "the daemon is of an earlier release, which cannot do that; unmount the pool and mount it again"
            );
        }
        Ok(())
    }

    /// The directories in which it has its disks or looks for them, as far as it has said.
    pub fn dirs(&self) -> Vec<PathBuf> {
        let dirs = self.greeting.iter().flat_map(|it| &it.dirs);
        dirs.map(PathBuf::from).collect()
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.stream.get_ref().as_fd()
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.ask_with(request, &[])
    }

    /// The same for a request that `bytes` follow.
    pub fn ask_with<T: DeserializeOwned>(&mut self, request: &Request, bytes: &[u8]) -> Result<T> {
        if let Err(refusal) = &self.greeting {
            bail!("{refusal}");
        }
        // If it has gone, the answer shows that.
        let _ = protocol::send(self.stream.get_ref(), request)
            .and_then(|()| self.stream.get_ref().write_all(bytes));
        self.receive_within(match request {
            Request::Hello | Request::Status { .. } => STATUS_LIMIT,
            _ => Duration::MAX,
        })
    }

    /// The bytes that follow an answer.
    pub fn receive_bytes(&mut self, len: usize) -> Result<Vec<u8>> {
        let (mut bytes, mut done, mut silent) = (vec![0; len.min(PART_LIMIT)], 0, Duration::ZERO);
        while done < bytes.len() {
            match self.stream.read(&mut bytes[done..]) {
                Ok(count @ 1..) => (done, silent) = (done + count, Duration::ZERO),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && silent < SILENCE => {
                    silent += TICK
                }
                _ => bail!(Silence::Gone),
            }
        }
        Ok(bytes)
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.receive_within(Duration::MAX)
    }

    fn receive_within<T: DeserializeOwned>(&mut self, limit: Duration) -> Result<T> {
        let line = read_line(&mut self.stream, self.pid, limit).inspect_err(|_| {
            // A late answer must not be taken for that of the next request.
            self.greeting = Err("the daemon has stopped answering".to_owned());
        })?;
        decode(&line)?.map_err(|message| anyhow!(message))
    }
}
