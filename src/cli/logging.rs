//! Where a daemon's messages go. `RUST_LOG` overrides the level.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use env_logger::{Builder, Env, Target};
use log::Level;

/// Both syslog daemons and the journal listen here.
const SYSLOG: &str = "/dev/log";

fn builder() -> Builder {
    // fuser notes every call that a filesystem leaves to the kernel.
    Builder::from_env(Env::default().default_filter_or("error,regenfs=info"))
}

pub fn to_stderr() {
    builder().format_target(false).init();
}

pub fn to_syslog() {
    builder()
        .target(Target::Pipe(Box::new(Syslog)))
        .format(|out, record| {
            let severity = match record.level() {
                Level::Error => libc::LOG_ERR,
                Level::Warn => libc::LOG_WARNING,
                Level::Info => libc::LOG_INFO,
                Level::Debug | Level::Trace => libc::LOG_DEBUG,
            };
            let (priority, pid) = (libc::LOG_DAEMON | severity, std::process::id());
            write!(out, "<{priority}>regenfs[{pid}]: {}", record.args())
        })
        .init();
}

/// Sends each write as one message. It holds no connection, so the listener may
/// start after the daemon, or restart. One that is stuck does not stop the pool.
struct Syslog;

impl Write for Syslog {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        let socket = UnixDatagram::unbound()?;
        socket.set_write_timeout(Some(Duration::from_millis(100)))?;
        socket.send_to(message, SYSLOG)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
