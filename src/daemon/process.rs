//! The daemon as a process: what it sheds of its caller, and how others see it end.

use std::fs::DirEntry;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::Mode;
use rustix::process::{Pid, PidfdFlags, Resource, Rlimit};

/// By default glibc gives each thread a heap of its own. Each request thread takes
/// its turn at a checkpoint, and its heap would keep the 40 MiB or so that one needs.
///
/// This must come before any thread starts: glibc settles on its limit once, and early.
fn share_heaps() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_ARENA_MAX, 2),
        // So that each request thread's buffer stays a mapping that is mostly untouched.
        (libc::M_MMAP_THRESHOLD, 4 << 20),
        (libc::M_TRIM_THRESHOLD, 8 << 20),
    ] {
        // SAFETY: it takes no pointer, and the allocator locks its own state.
        unsafe { libc::mallopt(setting, value) };
    }
}

fn restore_signal(signal: libc::c_int) {
    // SAFETY: the default action runs no code of ours.
    unsafe { libc::signal(signal, libc::SIG_DFL) };
}

/// A caller that ignores `SIGCHLD` passes that on, and no child could then be waited for.
pub fn expect_children() {
    restore_signal(libc::SIGCHLD);
}

/// Makes this process fit to serve a pool. Call it before any thread starts.
pub fn prepare() {
    share_heaps();
    expect_children();
    // SAFETY: the set is all integers, and is emptied before it is used.
    unsafe {
        let mut none = std::mem::zeroed();
        libc::sigemptyset(&mut none);
        libc::pthread_sigmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
    }
    // It takes nothing from the modes of our files. 0 would pass to the alert command.
    rustix::process::umask(Mode::WGRP | Mode::WOTH);
    // A thread that died alone would leave a mount that hangs. Recovery is the safe way on.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    let most = rustix::process::getrlimit(Resource::Nofile).maximum;
    // The usual limit is enough for a dozen disks.
    let _ = rustix::process::setrlimit(
        Resource::Nofile,
        Rlimit {
            current: most,
            maximum: most,
        },
    );
}

/// The open descriptors, each with what it leads to.
fn descriptors() -> impl Iterator<Item = (RawFd, PathBuf)> {
    let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten();
    let number = |entry: io::Result<DirEntry>| entry.ok()?.file_name().to_str()?.parse().ok();
    // The listing's own descriptor is closed before any is followed.
    let numbers: Vec<RawFd> = entries.filter_map(number).collect();
    let target = |fd| Some((fd, std::fs::read_link(format!("/proc/self/fd/{fd}")).ok()?));
    numbers.into_iter().filter_map(target)
}

/// Call it last. A thread that is stuck in a disk outlives the others, and keeps all descriptors
/// open. With that of `/dev/fuse` among them, programs would wait for answers for as long.
pub fn let_go_of_the_kernel() -> io::Result<()> {
    let (dead_end, _) = io::pipe()?;
    for (fd, _) in descriptors().filter(|(_, target)| target == "/dev/fuse") {
        // SAFETY: the number stays open, so its owner can do no more than fail.
        unsafe { libc::dup2(dead_end.as_raw_fd(), fd) };
    }
    Ok(())
}

/// The descriptors that the caller left open. They may be its locks, pipes that it
/// reads to their end, or files on a disk that it will want to unmount.
pub struct Inherited(Vec<RawFd>);

impl Inherited {
    /// Call it before anything is opened.
    pub fn note() -> Inherited {
        Inherited(
            descriptors()
                .map(|(fd, _)| fd)
                .filter(|fd| *fd > 2)
                .collect(),
        )
    }

    /// Leaves the caller's session, closes its descriptors, and heeds the signals it ignored.
    pub fn detach(self) {
        use libc::{SIGBUS, SIGHUP, SIGINT, SIGPIPE, SIGSEGV, SIGTERM};
        let _ = rustix::process::setsid();
        // A passphrase may have come from there. Standard error leads nowhere.
        let _ = rustix::stdio::dup2_stdin(io::stderr());
        for fd in self.0 {
            // SAFETY: it was open before this program opened anything, so nothing here owns it.
            unsafe { rustix::io::close(fd) };
        }
        let ours = [SIGTERM, SIGINT, SIGHUP, SIGPIPE, SIGSEGV, SIGBUS];
        (1..=libc::SIGRTMAX())
            .filter(|signal| !ours.contains(signal))
            .for_each(restore_signal);
    }
}

/// The letter that `ps` shows for the state of a process's first thread.
pub fn state(pid: i32) -> Option<u8> {
    // `/proc` may be that of another namespace, where the number means another process.
    let own = std::fs::read_link("/proc/self").ok()?;
    let is_ours = own.as_os_str() == std::process::id().to_string().as_str();
    let stat = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let after_name = stat.rsplit(|&byte| byte == b')').next()?;
    after_name.get(1).copied().filter(|_| is_ours)
}

/// Waits up to `limit` for all threads of a process to end, where the kernel can tell.
pub fn await_end(pid: i32, limit: Duration) {
    let open = |pid| rustix::process::pidfd_open(pid, PidfdFlags::empty()).ok();
    if let Some(process) = Pid::from_raw(pid).and_then(open) {
        let limit = Timespec::try_from(limit).ok();
        let _ = rustix::event::poll(&mut [PollFd::new(&process, PollFlags::IN)], limit.as_ref());
    }
}
