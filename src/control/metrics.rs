//! The socket at which any user gets a pool's figures.
//!
//! Nothing is read from it, and one thread that waits for nobody serves it. So no user can make the daemon do more.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::net::SendFlags;

use super::protocol::{self, Answer};
use super::socket;
use crate::daemon::Daemon;
use crate::runtime;

/// The least time between two answers.
const PACE: Duration = Duration::from_millis(20);

pub fn serve(daemon: Arc<Daemon>, listener: Arc<UnixListener>) {
    runtime::spawn("metrics", move || {
        socket::accept_all(&listener, |stream| {
            let (began, mut line) = (Instant::now(), Vec::new());
            let answer: Answer<_> = daemon
                .status()
                .map(|it| it.for_strangers())
                .map_err(|error| error.to_string());
            // The socket's buffer takes it whole. If the asker has gone, there is nobody to tell.
            let _ = protocol::send(&mut line, &answer);
            let _ = rustix::net::send(&stream, &line, SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
            drop(stream);
            std::thread::sleep(PACE.max(4 * began.elapsed()).min(10 * PACE));
        })
    });
}
