//! Each limit can be reached, and one step more gives the usual errno.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::attributes::set_times;
use super::system::{
    create, data_ranges, fails, get_xattr, open, read_at, set_xattr, stat, xattrs,
};
use super::{degraded_pool, on_a_pool};
use crate::support::{KIB, noise};

like_ext4! {
    names_and_targets_have_a_longest,
}

fn names_and_targets_have_a_longest(dir: &Path) {
    let (longest, too_long) = (dir.join("n".repeat(255)), dir.join("n".repeat(256)));
    create(&longest);
    assert_eq!(rustix::fs::statvfs(dir).unwrap().f_namemax, 255);
    fails(open(&too_long, libc::O_CREAT), Errno::NAMETOOLONG);
    fails(fs::create_dir(&too_long), Errno::NAMETOOLONG);
    fails(fs::rename(&longest, &too_long), Errno::NAMETOOLONG);
    fails(fs::hard_link(&longest, &too_long), Errno::NAMETOOLONG);
    fails(too_long.metadata(), Errno::NAMETOOLONG);

    let (link, target) = (dir.join("link"), "t".repeat(4095));
    fails(symlink(target.clone() + "t", &link), Errno::NAMETOOLONG);
    symlink(&target, &link).unwrap();
    assert_eq!(
        (link.read_link().unwrap(), stat(&link).len()),
        (target.into(), 4095)
    );

    let name = format!("user.{}", "x".repeat(250));
    set_xattr(&longest, &name, b"").unwrap();
    fails(set_xattr(&longest, &(name + "x"), b""), Errno::RANGE);
}

#[test]
fn a_file_may_reach_the_largest_offset() {
    const MOST: u64 = i64::MAX as u64;
    let (mut pool, bytes) = (degraded_pool(), noise(1, 256 * KIB));
    let places = [(1 << 32) - 5, 1 << 44, MOST - bytes.len() as u64];
    let file = create(&pool.path("huge"));
    places
        .iter()
        .for_each(|&place| file.write_all_at(&bytes, place).unwrap());
    // The kernel's own answers, for an end that does not fit an offset.
    fails(file.write_at(b"x", MOST), Errno::INVAL);
    fails(
        fallocate(&file, FallocateFlags::empty(), MOST, 1),
        Errno::FBIG,
    );
    fails(
        std::io::Write::write(&mut open(&pool.path("huge"), libc::O_APPEND).unwrap(), b"x"),
        Errno::FBIG,
    );
    drop(file);
    pool.remount();

    let file = open(&pool.path("huge"), 0).unwrap();
    assert_eq!(file.metadata().unwrap().len(), MOST);
    assert_eq!(
        data_ranges(&file),
        places.map(|place| place / 4096 * 4096
            ..(place + bytes.len() as u64)
                .next_multiple_of(4096)
                .min(MOST))
    );
    for place in places {
        assert!(read_at(&file, place, bytes.len()) == bytes, "at {place}");
    }
    fallocate(
        &file,
        FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
        1 << 40,
        1 << 62,
    )
    .unwrap();
    assert_eq!(data_ranges(&file).len(), 2);
    file.set_len(1 << 32).unwrap();
    assert_eq!(read_at(&file, places[0], 5), bytes[..5]);
}

#[test]
fn times_have_64_bits_of_seconds() {
    on_a_pool("", |dir| {
        for seconds in [i64::MIN, i64::MIN + 1, i64::MAX] {
            let path = dir.join(seconds.to_string());
            create(&path);
            set_times(&path, seconds, 0);
            assert_eq!(stat(&path).mtime(), seconds);
        }
    });
}

#[test]
fn xattrs_are_limited_in_size_and_in_sum() {
    on_a_pool("", |dir| {
        let (large, many, value) = (dir.join("large"), dir.join("many"), noise(2, 64 * KIB));
        create(&large);
        fails(
            set_xattr(&large, "user.0", &noise(2, 64 * KIB + 1)),
            Errno::TOOBIG,
        );
        (0..16).for_each(|number| set_xattr(&large, &format!("user.{number}"), &value).unwrap());
        fails(set_xattr(&large, "user.more", b"x"), Errno::NOSPC);
        set_xattr(&large, "user.0", &value).unwrap();
        assert!(get_xattr(&large, "user.15").unwrap() == value);

        create(&many);
        (0..256).for_each(|number| set_xattr(&many, &format!("user.{number:0250}"), b"").unwrap());
        fails(set_xattr(&many, "user.more", b""), Errno::NOSPC);
        assert_eq!(xattrs(&many).len(), 256);
    });
}

#[test]
fn a_file_may_have_65000_names() {
    let pool = degraded_pool();
    create(&pool.path("1"));
    let dir = File::open(&pool.mountpoint).unwrap();
    let link = |name: u32| {
        rustix::fs::linkat(
            &dir,
            "1",
            &dir,
            name.to_string(),
            rustix::fs::AtFlags::empty(),
        )
    };
    (2..=65_000).for_each(|name| link(name).unwrap());
    fails(link(0), Errno::MLINK);
    assert_eq!(stat(&pool.path("1")).nlink(), 65_000);
    fs::remove_file(pool.path("2")).unwrap();
    link(0).unwrap();
}

#[test]
fn ranges_cannot_be_collapsed_or_inserted() {
    let pool = degraded_pool();
    let file = create(&pool.path("file"));
    file.set_len(1 << 20).unwrap();
    for flags in [FallocateFlags::COLLAPSE_RANGE, FallocateFlags::INSERT_RANGE] {
        fails(fallocate(&file, flags, 0, 4096), Errno::OPNOTSUPP);
    }
    fails(rustix::fs::ioctl_blksszget(&file), Errno::NOTTY);
}
