//! `regenfs exporter`: the metrics of all mounted pools, over HTTP.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result};

use super::{prometheus, say};
use crate::control::client::Client;
use crate::daemon::mounts::Mount;

const THREADS: usize = 4;
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_REQUEST: u64 = 16 << 10;

#[derive(clap::Args)]
#[command(
    after_help = "It needs no privilege, and wakes no disk. Anyone who reaches the address can read the metrics.\n\nExample:\n  regenfs exporter 127.0.0.1:9633"
)]
pub struct Args {
    /// Where to listen
    #[arg(default_value = "127.0.0.1:9633")]
    address: SocketAddr,
}

fn page() -> Result<String> {
    let ask = |mount: Mount| Client::metrics(&mount).map_err(|_| mount.path);
    Ok(prometheus::page(&Vec::from_iter(
        Mount::of_each_pool()?.into_iter().map(ask),
    )))
}

fn answer(mut stream: &TcpStream) -> io::Result<()> {
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    let lines = BufReader::new(stream.take(LONGEST_REQUEST)).lines();
    let head = lines
        .take_while(|it| !it.as_ref().is_ok_and(String::is_empty))
        .collect::<io::Result<Vec<_>>>()?;
    let words = Vec::from_iter(head.iter().take(1).flat_map(|line| line.split([' ', '?'])));
    let (code, body) = match words[..] {
        ["GET", "/metrics", ..] => page().map_or_else(
            |error| ("500 Internal Server Error", format!("{error:#}")),
            |it| ("200 OK", it),
        ),
        _ => ("404 Not Found", "The metrics are at /metrics.".to_owned()),
    };
    let fields = format!(
        "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}",
        body.len() + 1
    );
    stream.write_all(
        format!("HTTP/1.1 {code}\r\n{fields}\r\nConnection: close\r\n\r\n{body}\n").as_bytes(),
    )
}

pub fn run(Args { address }: Args) -> Result<()> {
    let listener = TcpListener::bind(address)
        .with_context(|| format!("cannot listen at {address}; give another address"))?;
    say!("Serving http://{}/metrics", listener.local_addr()?);
    let serve = || {
        for stream in listener.incoming() {
            // One client's trouble is no other's.
            if stream.and_then(|it| answer(&it)).is_err() {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    };
    std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(serve))));
    Ok(())
}
