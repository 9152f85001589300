//! Where a daemon's messages go. `RUST_LOG` overrides the level.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use env_logger::{Builder, Env, Logger, Target};
use log::{Level, Log, Metadata, Record};

/// Both syslog daemons and the journal listen here.
const SYSLOG: &str = "/dev/log";

fn builder() -> Builder {
    // fuser notes every call that a filesystem leaves to the kernel.
    Builder::from_env(Env::default().default_filter_or("error,regenfs=info"))
}

pub fn to_stderr() {
    install(builder().format_target(false).build());
}

pub fn to_syslog() {
    let logger = builder()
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
        .build();
    install(logger);
}

fn install(logger: Logger) {
    log::set_max_level(logger.filter());
    log::set_boxed_logger(Box::new(WithoutFalseAlarms(logger))).expect("a daemon sets one logger");
}

struct WithoutFalseAlarms(Logger);

impl Log for WithoutFalseAlarms {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if !is_unwanted_reply(record) {
            self.0.log(record);
        }
    }

    fn flush(&self) {
        self.0.flush();
    }
}

/// The kernel refuses a reply with `ENOENT` when nobody waits for it any more: a signal
/// came just as the request ended, or the mount was forced off. fuser calls that an error.
fn is_unwanted_reply(record: &Record) -> bool {
    record.target() == "fuser::reply" && {
        let gone = io::Error::from_raw_os_error(libc::ENOENT);
        record.args().to_string().ends_with(&gone.to_string())
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    fn is_dropped(target: &str, errno: i32) -> bool {
        let error = io::Error::from_raw_os_error(errno);
        is_unwanted_reply(
            &Record::builder()
                .target(target)
                .args(format_args!("Failed to send FUSE reply: {error}"))
                .build(),
        )
    }

    #[test]
    fn only_a_reply_that_nobody_waits_for_goes_unlogged() {
        assert!(is_dropped("fuser::reply", libc::ENOENT));
        assert!(!is_dropped("fuser::reply", libc::EINVAL));
        assert!(!is_dropped("regenfs::disk", libc::ENOENT));
    }
}
