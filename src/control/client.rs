//! A command's end of the socket.

use std::io::BufReader;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

use super::mounts::Mount;
use super::protocol::{self, Answer, Request};
use super::socket::{self, Address};
use crate::ids::PoolId;
use crate::text;

pub struct Client {
    stream: BufReader<UnixStream>,
    /// The daemon's process id.
    pub pid: i32,
}

impl Client {
    fn connect(address: Address, owner: Option<u32>) -> Result<Option<Client>> {
        let Some(stream) = address.connect().context("cannot reach the daemon")? else {
            return Ok(None);
        };
        let (uid, pid) = socket::peer(&stream)?;
        if owner.is_some_and(|owner| uid != owner && uid != 0) {
            bail!("process {pid} of user {uid} answers in the daemon's place; end that process");
        }
        Ok(Some(Client {
            stream: BufReader::new(stream),
            pid,
        }))
    }

    /// The daemon that has a pool open, if there is one.
    pub fn of_pool(id: PoolId) -> Result<Option<Client>> {
        Client::connect(Address::Pool(id), None)
    }

    /// The daemon behind a mount, unless it has died.
    pub fn of_mount(mount: &Mount) -> Result<Option<Client>> {
        let connect = || Client::connect(Address::Device(mount.device), Some(mount.owner));
        match connect()? {
            // It may have begun to listen only just now.
            None if mount.answers() => connect()?.map(Some).with_context(|| {
                format!(
                    "the daemon of {} runs in another network namespace; run this where the pool was mounted",
                    text::path(&mount.path)
                )
            }),
            daemon => Ok(daemon),
        }
    }

    pub fn serving(mount: &Mount) -> Result<Client> {
        let path = text::shell_word(&text::path(&mount.path));
        Client::of_mount(mount)?.with_context(|| format!("the daemon of {path} is gone; mount the pool again, or run `regenfs unmount {path}`"))
    }

    pub fn at(mountpoint: &Path) -> Result<Client> {
        Client::serving(&Mount::require(mountpoint)?)
    }

    pub fn socket(&self) -> BorrowedFd<'_> {
        self.stream.get_ref().as_fd()
    }

    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        // A daemon that turns us away says so without reading.
        let _ = protocol::send(self.stream.get_ref(), request);
        self.receive()
    }

    pub fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        let answer: Answer<T> = protocol::receive(&mut self.stream, u64::MAX)
            .context("the daemon did not answer; if it has stopped, mount the pool again and its jobs resume")?;
        answer.map_err(|message| anyhow!(message))
    }
}
