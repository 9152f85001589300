//! Links, renames, files without a name, and listings.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, FileTypeExt, MetadataExt, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, RenameFlags};
use rustix::io::Errno;

use super::degraded_pool;
use super::system::{create, fails, list, listed_ino, open, read_at, stat};
use crate::support::{MIB, eventually, noise};

like_ext4! {
    hard_links_are_one_file,
    an_open_file_outlives_its_names,
    a_temporary_file_can_be_named,
    rename_honours_its_flags,
    a_rename_can_leave_a_whiteout,
    a_moved_directory_has_a_new_parent,
    a_listing_meets_each_lasting_name_once,
    names_are_any_bytes,
    special_files_keep_their_type,
}

fn hard_links_are_one_file(dir: &Path) {
    let (first, second) = (dir.join("first"), dir.join("sub/second"));
    fs::create_dir(dir.join("sub")).unwrap();
    fs::write(&first, "old").unwrap();
    fs::hard_link(&first, &second).unwrap();
    let ino = stat(&first).ino();
    assert_eq!(
        [
            stat(&second).ino(),
            listed_ino(dir, "first"),
            listed_ino(&dir.join("sub"), "second")
        ],
        [ino; 3]
    );
    fs::write(&second, "newer").unwrap();
    assert_eq!(fs::read(&first).unwrap(), b"newer");
    fs::rename(&first, &second).unwrap();
    assert_eq!(stat(&first).nlink(), 2);
    fs::remove_file(&first).unwrap();
    assert_eq!(stat(&second).nlink(), 1);
    fails(fs::hard_link(dir.join("sub"), &first), Errno::PERM);
}

fn an_open_file_outlives_its_names(dir: &Path) {
    let (path, bytes) = (dir.join("file"), noise(1, 2 * MIB));
    for replace in [false, true] {
        let file = create(&path);
        file.write_all_at(&bytes[..MIB], 0).unwrap();
        if replace {
            fs::write(dir.join("other"), "other").unwrap();
            fs::rename(dir.join("other"), &path).unwrap();
        } else {
            fs::remove_file(&path).unwrap();
        }
        assert_eq!(fs::read_dir(dir).unwrap().count(), usize::from(replace));
        file.write_all_at(&bytes[MIB..], MIB as u64).unwrap();
        file.sync_all().unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        assert!(read_at(&file, 0, 2 * MIB) == bytes);
        fails(give_name(&file, &dir.join("back")), Errno::NOENT);
    }

    fs::create_dir(dir.join("sub")).unwrap();
    let sub = File::open(dir.join("sub")).unwrap();
    fs::remove_dir(dir.join("sub")).unwrap();
    assert_eq!(sub.metadata().unwrap().nlink(), 0);
    fails(
        rustix::fs::mkdirat(&sub, "inside", Mode::RWXU),
        Errno::NOENT,
    );
}

fn give_name(file: &File, path: &Path) -> Result<(), Errno> {
    let from = format!("/proc/self/fd/{}", file.as_raw_fd());
    rustix::fs::linkat(CWD, from, CWD, path, AtFlags::SYMLINK_FOLLOW)
}

fn a_temporary_file_can_be_named(dir: &Path) {
    let (file, path) = (open(dir, libc::O_TMPFILE).unwrap(), dir.join("named"));
    file.write_all_at(b"content", 0).unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_eq!(fs::read_dir(dir).unwrap().count(), 0);
    fs::write(dir.join("taken"), "").unwrap();
    fails(give_name(&file, &dir.join("taken")), Errno::EXIST);
    give_name(&file, &path).unwrap();
    drop(file);
    assert_eq!(
        (stat(&path).nlink(), fs::read(&path).unwrap()),
        (1, b"content".into())
    );

    let private = open(dir, libc::O_TMPFILE | libc::O_EXCL).unwrap();
    fails(give_name(&private, &dir.join("never")), Errno::NOENT);
}

fn rename_honours_its_flags(dir: &Path) {
    let rename =
        |from, to, flags| rustix::fs::renameat_with(CWD, dir.join(from), CWD, dir.join(to), flags);
    let read = |name| fs::read_to_string(dir.join(name)).unwrap();
    fs::create_dir_all(dir.join("sub/inner/deep")).unwrap();
    fs::write(dir.join("a"), "a").unwrap();
    fs::write(dir.join("b"), "b").unwrap();

    fails(rename("a", "b", RenameFlags::NOREPLACE), Errno::EXIST);
    rename("a", "c", RenameFlags::NOREPLACE).unwrap();
    fails(rename("c", "a", RenameFlags::EXCHANGE), Errno::NOENT);
    fails(
        rename("b", "c", RenameFlags::EXCHANGE | RenameFlags::NOREPLACE),
        Errno::INVAL,
    );
    rename("b", "c", RenameFlags::EXCHANGE).unwrap();
    assert_eq!([read("b"), read("c")], ["a", "b"]);

    fails(
        rename("sub", "sub/inner/deep", RenameFlags::EXCHANGE),
        Errno::INVAL,
    );
    let links = stat(dir).nlink();
    rename("b", "sub/inner", RenameFlags::EXCHANGE).unwrap();
    assert_eq!(read("sub/inner"), "a");
    assert!(dir.join("b/deep").is_dir());
    assert_eq!(
        [stat(dir).nlink(), stat(&dir.join("sub")).nlink()],
        [links + 1, 2]
    );
    fails(rename("sub", "b", RenameFlags::empty()), Errno::NOTEMPTY);
}

fn a_moved_directory_has_a_new_parent(dir: &Path) {
    let [here, there] = ["here", "there"].map(|name| dir.join(name));
    let check = |parent: &Path, name| {
        let child = parent.join(name);
        assert_eq!(listed_ino(&child, "."), stat(&child).ino());
        assert_eq!(listed_ino(&child, ".."), stat(parent).ino());
    };
    fs::create_dir_all(here.join("a")).unwrap();
    fs::create_dir_all(here.join("b")).unwrap();
    fs::create_dir(&there).unwrap();
    check(&here, "a");
    check(&here, "b");
    fs::rename(here.join("a"), there.join("a")).unwrap();
    check(&there, "a");
    rustix::fs::renameat_with(
        CWD,
        there.join("a"),
        CWD,
        here.join("b"),
        RenameFlags::EXCHANGE,
    )
    .unwrap();
    check(&there, "a");
    check(&here, "b");
}

fn a_listing_meets_each_lasting_name_once(dir: &Path) {
    let path = |kind, number: usize| dir.join(format!("{kind}{number}"));
    for number in 0..200 {
        create(&path("lasting", number));
        create(&path("passing", number));
    }
    let (listing, mut seen, mut after) = (File::open(dir).unwrap(), BTreeSet::new(), 0);
    for step in 0.. {
        let entries = list(&listing, after, 7);
        let Some(last) = entries.last() else { break };
        after = last.2;
        for (name, ..) in entries {
            assert!(!name.starts_with("lasting") || seen.insert(name));
        }
        // As an editor saves, and as a download is moved into place.
        let number = step * 37 % 200;
        fs::rename(path("passing", number), path("lasting", number)).unwrap();
        create(&path("new", step));
        fs::rename(path("new", step), path("passing", number)).unwrap();
        if step % 5 == 0 {
            // Another reader makes the kernel refill its cache of the listing.
            assert!(fs::read_dir(dir).unwrap().count() >= 400);
        }
    }
    assert_eq!(seen.len(), 200);
}

fn names_are_any_bytes(dir: &Path) {
    let odd: Vec<u8> = (1..=255).filter(|&byte| byte != b'/').collect();
    let names = [
        &odd[..],
        b"a",
        b"A",
        b"a ",
        b"...",
        "\u{e9}".as_bytes(),
        "e\u{301}".as_bytes(),
    ];
    let names = BTreeSet::from(names.map(|name| OsStr::from_bytes(name).to_owned()));
    for name in &names {
        symlink(name, dir.join(name)).unwrap();
        assert_eq!(dir.join(name).read_link().unwrap(), *name);
    }
    let listed = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().file_name());
    assert!(names.is_subset(&listed.collect()));
}

fn special_files_keep_their_type(dir: &Path) {
    rustix::fs::mknodat(CWD, dir.join("fifo"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    let _listener = std::os::unix::net::UnixListener::bind(dir.join("socket")).unwrap();
    std::os::unix::net::UnixStream::connect(dir.join("socket")).unwrap();
    let (fifo, mut byte) = (open(&dir.join("fifo"), 0).unwrap(), [0]);
    rustix::io::write(&fifo, b"x").unwrap();
    rustix::io::read(&fifo, &mut byte).unwrap();
    assert_eq!(&byte, b"x");
    assert!(stat(&dir.join("fifo")).file_type().is_fifo());
    assert!(stat(&dir.join("socket")).file_type().is_socket());
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let stat = stat(&entry.path());
        assert_eq!(
            (entry.file_type().unwrap(), entry.ino()),
            (stat.file_type(), stat.ino())
        );
    }
}

fn a_rename_can_leave_a_whiteout(dir: &Path) {
    let (from, to) = (dir.join("from"), dir.join("to"));
    fs::write(&from, "kept").unwrap();
    let rename = |flags| rustix::fs::renameat_with(CWD, &from, CWD, &to, flags);
    rename(RenameFlags::WHITEOUT).unwrap();
    assert_eq!((stat(&from).mode(), stat(&from).rdev()), (libc::S_IFCHR, 0));
    fails(
        rename(RenameFlags::WHITEOUT | RenameFlags::NOREPLACE),
        Errno::EXIST,
    );
    assert_eq!(fs::read(&to).unwrap(), b"kept");
}

/// So a loop that renames each file it meets comes to an end.
#[test]
fn a_file_renamed_in_its_directory_is_listed_once() {
    let pool = degraded_pool();
    (0..2000).for_each(|number| drop(create(&pool.path(format!("{number}")))));
    let mut met = 0;
    for entry in fs::read_dir(&pool.mountpoint).unwrap() {
        let path = entry.unwrap().path();
        assert_eq!(path.extension(), None);
        fs::rename(&path, path.with_extension("jpg")).unwrap();
        met += 1;
    }
    assert_eq!(met, 2000);
}

#[test]
fn space_is_counted_once_and_held_while_a_file_is_open() {
    let mut pool = degraded_pool();
    let used_mib = |mountpoint: &Path| {
        let space = rustix::fs::statvfs(mountpoint).unwrap();
        ((space.f_blocks - space.f_bfree) * space.f_frsize) >> 20
    };
    let (empty, bytes) = (used_mib(&pool.mountpoint), noise(2, 8 * MIB));
    for crash in [false, true] {
        fs::write(pool.path("a"), &bytes).unwrap();
        fs::hard_link(pool.path("a"), pool.path("b")).unwrap();
        let file = File::open(pool.path("b")).unwrap();
        pool.sync();
        assert!((8..10).contains(&(used_mib(&pool.mountpoint) - empty)));
        fs::remove_file(pool.path("a")).unwrap();
        fs::remove_file(pool.path("b")).unwrap();
        pool.sync();
        assert!(read_at(&file, 0, bytes.len()) == bytes);
        if crash {
            pool.kill();
            pool.mount();
        }
        drop(file);
        eventually("the blocks are freed", || pool.block_files(1).is_empty());
    }
}
