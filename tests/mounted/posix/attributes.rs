//! Times and extended attributes.

use std::fs;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FallocateFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::system::{chmod, create, fails, get_xattr, map, set_xattr, stat, xattrs};
use crate::support::eventually;

like_ext4! {
    times_keep_their_nanoseconds_in_any_century,
    each_change_moves_the_right_times,
    xattrs_are_kept,
}

pub fn set_times(path: &Path, tv_sec: i64, tv_nsec: i64) {
    let time = Timespec { tv_sec, tv_nsec };
    let times = Timestamps {
        last_access: time,
        last_modification: time,
    };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).unwrap();
}

fn times_keep_their_nanoseconds_in_any_century(dir: &Path) {
    for seconds in [-2_000_000_000, -1, 0, 1 << 31, 10_000_000_000] {
        for nanos in [0, 1, 999_999_999] {
            let path = dir.join(format!("{seconds}.{nanos}"));
            symlink("nowhere", &path).unwrap();
            set_times(&path, seconds, nanos);
            let stat = stat(&path);
            assert_eq!(
                [
                    (stat.atime(), stat.atime_nsec()),
                    (stat.mtime(), stat.mtime_nsec())
                ],
                [(seconds, nanos); 2]
            );
        }
    }
}

fn each_change_moves_the_right_times(dir: &Path) {
    let (path, other, clock) = (dir.join("file"), dir.join("other"), dir.join("clock"));
    let (file, _) = (create(&path), create(&clock));
    let born = stat(&path).created().unwrap();
    assert!(stat(dir).created().unwrap() <= born && born <= stat(&clock).modified().unwrap());
    let ctime = |path: &Path| (stat(path).ctime(), stat(path).ctime_nsec());
    // Whether mtime and ctime move.
    let moves = |change: &dyn Fn()| {
        set_times(&path, 1, 0);
        let before = ctime(&path);
        eventually("the clock moves", || {
            chmod(&clock, 0o600);
            ctime(&clock) > before
        });
        change();
        (stat(&path).mtime() != 1, ctime(&path) != before)
    };
    let (both, only_ctime, neither) = ((true, true), (false, true), (false, false));
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    assert_eq!(moves(&|| file.write_all_at(b"content", 0).unwrap()), both);
    assert_eq!(moves(&|| file.set_len(7).unwrap()), both);
    assert_eq!(
        moves(&|| rustix::fs::fallocate(&file, punch, 1, 1).unwrap()),
        both
    );
    assert_eq!(moves(&|| map(&file)[0] = 1), both);
    assert_eq!(moves(&|| chmod(&path, 0o640)), only_ctime);
    assert_eq!(moves(&|| fs::hard_link(&path, &other).unwrap()), only_ctime);
    assert_eq!(
        moves(&|| fs::rename(&other, dir.join("moved")).unwrap()),
        only_ctime
    );
    assert_eq!(
        moves(&|| fs::remove_file(dir.join("moved")).unwrap()),
        only_ctime
    );
    assert_eq!(
        moves(&|| set_xattr(&path, "user.a", b"").unwrap()),
        only_ctime
    );
    assert_eq!(
        moves(&|| rustix::fs::removexattr(&path, "user.a").unwrap()),
        only_ctime
    );
    assert_eq!(moves(&|| drop(fs::read(&path))), neither);
    assert_eq!(
        moves(&|| assert_eq!(file.write_at(b"", 0).unwrap(), 0)),
        neither
    );
    assert_eq!(moves(&|| file.sync_all().unwrap()), neither);
    assert_eq!(stat(&path).created().unwrap(), born);
}

fn xattrs_are_kept(dir: &Path) {
    let path = dir.join("file");
    create(&path);
    let set = |name, value: &[u8], flags| rustix::fs::setxattr(&path, name, value, flags);
    fails(get_xattr(&path, "user.a"), Errno::NODATA);
    fails(set("user.a", b"1", XattrFlags::REPLACE), Errno::NODATA);
    set("user.a", b"1", XattrFlags::CREATE).unwrap();
    fails(set("user.a", b"2", XattrFlags::CREATE), Errno::EXIST);
    set("user.a", b"\0\xff\0", XattrFlags::REPLACE).unwrap();
    set_xattr(&path, "user.empty", b"").unwrap();
    set_xattr(&path, "user.gone", b"x").unwrap();
    rustix::fs::removexattr(&path, "user.gone").unwrap();
    fails(rustix::fs::removexattr(&path, "user.gone"), Errno::NODATA);
    assert_eq!(
        Vec::from_iter(xattrs(&path)),
        [
            ("user.a".into(), b"\0\xff\0".into()),
            ("user.empty".into(), vec![])
        ]
    );

    let file = fs::File::open(&path).unwrap();
    // SAFETY: with a size of 0 nothing is written, and only the value's length is returned.
    let len = unsafe {
        libc::fgetxattr(
            file.as_raw_fd(),
            c"user.a".as_ptr(),
            std::ptr::null_mut(),
            0,
        )
    };
    assert_eq!(len, 3);
    fails(
        rustix::fs::getxattr(&path, "user.a", &mut [0u8; 2]),
        Errno::RANGE,
    );
    fails(rustix::fs::listxattr(&path, &mut [0u8; 2]), Errno::RANGE);
    fails(set_xattr(&path, "user.", b""), Errno::INVAL);
    fails(set_xattr(&path, "other.a", b""), Errno::OPNOTSUPP);
    symlink("file", dir.join("link")).unwrap();
    fails(set_xattr(&dir.join("link"), "user.a", b""), Errno::PERM);
}
