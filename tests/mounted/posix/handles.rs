//! What an NFS server keeps across its own restart: file handles and directory cookies.

use std::ffi::CString;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::io::Errno;

use super::degraded_pool;
use super::system::{create, fails, list, read_at, stat};

/// `struct file_handle`, with room for any.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq)]
struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    fn of(path: &Path) -> Handle {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount) = (
            Handle {
                len: 128,
                kind: 0,
                bytes: [0; 128],
            },
            0i32,
        );
        // SAFETY: `len` tells the kernel how much room follows it.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                libc::AT_FDCWD,
                path.as_ptr(),
                &mut handle,
                &mut mount,
                0,
            )
        };
        assert_eq!(result, 0, "{}", io::Error::last_os_error());
        handle
    }

    fn open(&self, mountpoint: &Path) -> io::Result<File> {
        let (mount, flags) = (File::open(mountpoint)?, libc::O_RDONLY | libc::O_CLOEXEC);
        // SAFETY: the kernel only reads the handle, and a descriptor that it returns is ours.
        unsafe {
            match libc::syscall(libc::SYS_open_by_handle_at, mount.as_raw_fd(), self, flags) {
                -1 => Err(io::Error::last_os_error()),
                descriptor => Ok(File::from_raw_fd(descriptor as i32)),
            }
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_handle_outlasts_a_rename_and_a_restart_but_not_its_file() {
    let mut pool = degraded_pool();
    let root = pool.mountpoint.clone();
    fs::create_dir_all(pool.path("a/b/c")).unwrap();
    fs::write(pool.path("a/b/c/file"), "content").unwrap();
    fs::write(pool.path("deleted"), "").unwrap();
    let [top, dir, file, deleted] =
        ["", "a/b/c", "a/b/c/file", "deleted"].map(|name| Handle::of(&pool.path(name)));
    let ino = stat(&pool.path("a/b/c/file")).ino();
    fs::rename(pool.path("a/b"), pool.path("moved")).unwrap();
    fs::remove_file(pool.path("deleted")).unwrap();
    fs::write(pool.path("deleted"), "another").unwrap();

    let check = || {
        let opened = file.open(&root).unwrap();
        assert_eq!(
            (opened.metadata().unwrap().ino(), read_at(&opened, 0, 7)),
            (ino, b"content".into())
        );
        // The kernel finds a directory's path by following `..` and searching each listing.
        let opened = dir.open(&root).unwrap();
        let path = fs::read_link(format!("/proc/self/fd/{}", opened.as_raw_fd())).unwrap();
        assert_eq!(path, root.join("moved/c"));
        assert_eq!(
            [Handle::of(&root), Handle::of(&path.join("file"))],
            [top, file]
        );
        top.open(&root).unwrap();
        fails(deleted.open(&root), Errno::STALE);
    };
    check();
    // Changing nothing still makes the kernel drop this mount's unused names and inodes.
    crate::support::run("mount", &[&"-i", &"-oremount", &root]).ok();
    check();
    pool.remount();
    check();
}

#[test]
#[ignore = "needs root"]
fn the_handle_of_a_file_lost_in_a_crash_opens_no_other() {
    let mut pool = degraded_pool();
    // A commit may save the file before the crash, so try until one is lost.
    for attempt in 0.. {
        let path = pool.path(format!("unsaved{attempt}"));
        create(&path);
        let (handle, ino) = (Handle::of(&path), stat(&path).ino());
        pool.kill();
        pool.mount();
        if !path.exists() {
            assert_eq!(create(&pool.path("next")).metadata().unwrap().ino(), ino);
            return fails(handle.open(&pool.mountpoint), Errno::STALE);
        }
    }
}

#[test]
fn a_listing_resumes_from_its_cookie_after_a_restart() {
    let mut pool = degraded_pool();
    (0..300).for_each(|number| drop(create(&pool.path(number.to_string()))));
    let all = list(&File::open(&pool.mountpoint).unwrap(), 0, usize::MAX);
    assert_eq!(all.len(), 302);
    all[50..=100]
        .iter()
        .for_each(|(name, ..)| fs::remove_file(pool.path(name)).unwrap());
    pool.remount();
    assert_eq!(
        list(
            &File::open(&pool.mountpoint).unwrap(),
            all[100].2,
            usize::MAX
        ),
        all[101..]
    );
}
