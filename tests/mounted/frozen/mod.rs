//! Pools that released versions wrote must open, whole, for ever. If a test here
//! fails, the change is wrong, not the pool.

mod format_1;
mod format_2;

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use crate::support::{Pool, Scratch, run};

/// `name` is that of an archive in `tests/pools`. It holds directories, or images of disks.
pub fn unpack(name: &str) -> Pool {
    let scratch = Scratch::new();
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/pools/{name}.tar.gz"));
    run(
        "tar",
        &[&"--no-same-owner", &"-xf", &archive, &"-C", &scratch.path()],
    )
    .ok();
    for slot in (0..).take_while(|slot| scratch.path().join(format!("disk{slot}.img")).exists()) {
        Scratch::mount_image(&scratch.dir(&format!("disk{slot}")));
    }
    let disks = (0..)
        .map(|slot| scratch.path().join(format!("disk{slot}")))
        .take_while(|disk| disk.exists())
        .collect();
    Pool {
        program: crate::support::program(),
        disks,
        mountpoint: scratch.dir("pool"),
        daemon: None,
        options: "",
        key: None,
        scratch,
    }
}

fn numbers(last: u32) -> Vec<u8> {
    (1..=last)
        .flat_map(|number| format!("{number}\n").into_bytes())
        .collect()
}

fn xattr(path: &Path, name: &str) -> Vec<u8> {
    let mut value = [0; 256];
    let len = rustix::fs::getxattr(path, name, &mut value).unwrap();
    value[..len].to_vec()
}

/// What the example pools of every format hold.
fn check(pool: &Pool) {
    let read = |name: &[u8]| fs::read(pool.path(OsStr::from_bytes(name))).unwrap();
    let mut large = numbers(25_000);
    large[5000..][..11].copy_from_slice(b"OVERWRITTEN");
    assert!(read(b"soft") == large && read(b"journaled") == numbers(3000));
    assert_eq!(
        (read(b"tail"), read(b"odd \xff\n")),
        (b"tail\n".into(), b"odd\n".into())
    );
    assert_eq!(fs::read_dir(&pool.mountpoint).unwrap().count(), 8);

    let hard = fs::metadata(pool.path("hard")).unwrap();
    assert_eq!(
        hard.ino(),
        fs::metadata(pool.path("dir/numbers")).unwrap().ino()
    );
    assert_eq!(
        (hard.nlink(), hard.uid(), hard.gid(), hard.mode()),
        (2, 1000, 2000, 0o100644)
    );
    assert_eq!(
        (hard.mtime(), hard.mtime_nsec()),
        (1_700_000_000, 123_456_789)
    );
    assert_eq!(xattr(&pool.path("hard"), "user.note"), b"hello");
    assert_eq!(
        xattr(&pool.path("hard"), "system.posix_acl_access")[12..20],
        [2, 0, 4, 0, 0xd2, 4, 0, 0]
    );
    assert_eq!(fs::metadata(pool.path("fifo")).unwrap().mode(), 0o10640);

    let mut end = [1; 5];
    fs::File::open(pool.path("sparse"))
        .unwrap()
        .read_exact_at(&mut end, (5 << 30) - 2)
        .unwrap();
    assert_eq!(&end, b"\0\0far");
}
