//! Who is asking. What a request does not tell is looked up in `/proc`.

use std::time::Duration;

use crate::format::rows::Inode;

const CHOWNS: &[libc::c_long] = &[
    libc::SYS_fchown,
    libc::SYS_fchownat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_chown,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_lchown,
];
const WRITES: &[libc::c_long] = &[
    libc::SYS_write,
    libc::SYS_writev,
    libc::SYS_pwrite64,
    libc::SYS_pwritev,
    libc::SYS_pwritev2,
    libc::SYS_fallocate,
    libc::SYS_copy_file_range,
    libc::SYS_splice,
    libc::SYS_io_submit,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_sendfile,
];

#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// The thread that waits for the answer, or 0 if it cannot be seen.
    pub pid: u32,
}

impl Caller {
    /// In place of the ids, which the kernel withholds where a mount may be idmapped.
    pub const WITHHELD: u32 = u32::MAX;

    fn read(&self, file: &str) -> Option<String> {
        let bytes = std::fs::read(format!("/proc/{}/{file}", self.pid)).ok()?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    }

    /// The numbers on a line of its `status`.
    fn listed(&self, label: &str) -> Vec<u32> {
        let status = self.read("status").unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix(label));
        let words = line.unwrap_or_default().split_whitespace();
        words.filter_map(|word| word.parse().ok()).collect()
    }

    fn id(&self, given: u32, label: &str) -> Option<u32> {
        match given {
            // The last is the one that filesystems go by.
            Caller::WITHHELD => self.listed(label).pop(),
            given => Some(given),
        }
    }

    pub fn is_root(&self) -> bool {
        self.id(self.uid, "Uid:") == Some(0)
    }

    /// Whether the caller may keep the setgid bit on a file of group `gid`.
    pub fn speaks_for(&self, gid: u32) -> bool {
        self.is_root()
            || self.id(self.gid, "Gid:") == Some(gid)
            || self.listed("Groups:").contains(&gid)
    }

    /// The system call that it waits in.
    fn system_call(&self) -> Option<libc::c_long> {
        for _ in 0..5000 {
            match self.read("syscall")?.split_whitespace().next()? {
                // It has sent the request, and is about to wait.
                "running" => std::thread::sleep(Duration::from_millis(1)),
                number => return number.parse().ok(),
            }
        }
        None
    }

    /// Whether it may have setuid and setgid cleared. A writer may, and
    /// `chown(-1, -1)` of another user's file may not, but both send the same request.
    pub fn may_drop_privileges(&self, inode: &Inode) -> bool {
        self.is_root()
            || self.id(self.uid, "Uid:") == Some(inode.uid)
            || match self.system_call() {
                Some(call) if CHOWNS.contains(&call) => false,
                Some(call) if WRITES.contains(&call) => true,
                _ => inode.mode & (libc::S_IWGRP | libc::S_IWOTH) != 0,
            }
    }
}
