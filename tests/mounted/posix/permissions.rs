//! Other users: modes, ACLs, and the privileges that a change takes away.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, chown, fchown, symlink};
use std::path::Path;

use rustix::fs::{CWD, FallocateFlags, FileType, Mode, StatVfsMountFlags};
use rustix::io::Errno;

use super::degraded_pool;
use super::system::{User, chmod, create, fails, get_xattr, mode, open, set_xattr, stat, xattrs};

like_ext4! {
    as root:
    modes_and_the_sticky_bit_are_enforced,
    a_shared_directory_hands_down_its_group_and_acl,
    an_acl_and_the_mode_follow_each_other,
    a_change_clears_setuid_and_setgid,
    only_a_writer_or_the_owner_clears_setuid,
    a_change_clears_capabilities,
    only_root_sees_trusted_xattrs,
    devices_keep_their_numbers,
}

const TEAM: u32 = 4000;
const OWNER: User = User {
    id: 4001,
    groups: &[TEAM],
    umask: 0o077,
};
const MEMBER: User = User { id: 4002, ..OWNER };
const OUTSIDER: User = User {
    id: 4003,
    groups: &[],
    umask: 0o077,
};
const ROOT: User = User { id: 0, ..OUTSIDER };

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// An ACL with the permissions of the owner, [`OUTSIDER`], the group, the mask and others.
fn acl(permissions: [u16; 5]) -> Vec<u8> {
    let entries = [0x01u16, 0x02, 0x04, 0x10, 0x20]
        .into_iter()
        .zip(permissions);
    let entry = |(tag, allowed): (u16, u16)| {
        let id = if tag == 0x02 { OUTSIDER.id } else { u32::MAX };
        [
            &tag.to_le_bytes()[..],
            &allowed.to_le_bytes(),
            &id.to_le_bytes(),
        ]
        .concat()
    };
    2u32.to_le_bytes()
        .into_iter()
        .chain(entries.flat_map(entry))
        .collect()
}

fn team_file(path: &Path, mode: u32) {
    fs::write(path, "content").unwrap();
    chown(path, Some(OWNER.id), Some(TEAM)).unwrap();
    chmod(path, mode);
}

fn modes_and_the_sticky_bit_are_enforced(dir: &Path) {
    let path = dir.join("file");
    chmod(dir, 0o1777);
    team_file(&path, 0o640);
    MEMBER.does(|| {
        assert_eq!(fs::read(&path).unwrap(), b"content");
        fails(open(&path, 0), Errno::ACCESS);
        fails(set_xattr(&path, "user.a", b""), Errno::ACCESS);
        fails(chown(&path, Some(MEMBER.id), None), Errno::PERM);
        fails(fs::remove_file(&path), Errno::PERM);
        // Whoever makes a file may write it, whatever its mode.
        let mut read_only = File::options();
        let own = read_only
            .write(true)
            .create_new(true)
            .mode(0o444)
            .open(dir.join("own"))
            .unwrap();
        own.write_all_at(b"content", 0).unwrap();
        own.set_len(1).unwrap();
        fails(fs::rename(dir.join("own"), &path), Errno::PERM);
    });
    fails(OUTSIDER.does(|| fs::read(&path)), Errno::ACCESS);
    chmod(dir, 0o700);
    fails(OWNER.does(|| fs::read(&path)), Errno::ACCESS);
}

fn a_shared_directory_hands_down_its_group_and_acl(dir: &Path) {
    let at = |name| dir.join(name);
    let default = acl([7, 5, 7, 7, 0]);
    chown(dir, Some(OWNER.id), Some(TEAM)).unwrap();
    chmod(dir, 0o2775);
    MEMBER.does(|| create(&at("before")));
    set_xattr(dir, DEFAULT, &default).unwrap();
    let temporary = MEMBER.does(|| {
        fs::create_dir(at("sub")).unwrap();
        fs::write(at("sub/file"), "content").unwrap();
        rustix::fs::mknodat(CWD, at("fifo"), FileType::Fifo, Mode::from(0o640), 0).unwrap();
        symlink("sub", at("link")).unwrap();
        open(dir, libc::O_TMPFILE).unwrap().metadata().unwrap()
    });
    assert_eq!((temporary.mode() & 0o7777, temporary.gid()), (0o660, TEAM));
    for (name, expected_mode, access) in [
        ("before", "600", None),
        ("sub", "2770", Some(default.clone())),
        ("sub/file", "660", Some(acl([6, 5, 7, 6, 0]))),
        ("fifo", "640", Some(acl([6, 5, 7, 4, 0]))),
        ("link", "777", None),
    ] {
        let path = at(name);
        assert_eq!(
            (stat(&path).uid(), stat(&path).gid()),
            (MEMBER.id, TEAM),
            "{name}"
        );
        assert_eq!(mode(&path), expected_mode, "{name}");
        assert_eq!(get_xattr(&path, ACCESS).ok(), access, "{name}");
        assert_eq!(
            get_xattr(&path, DEFAULT).ok(),
            (name == "sub").then(|| default.clone())
        );
    }
    OWNER.does(|| open(&at("sub/file"), 0).unwrap());
    OUTSIDER.does(|| fs::read(at("sub/file")).unwrap());
    fails(OUTSIDER.does(|| open(&at("sub/file"), 0)), Errno::ACCESS);

    chmod(dir, 0o2777);
    for (user, expected) in [(MEMBER, "2750"), (OUTSIDER, "750")] {
        let program = dir.join(format!("program{}", user.id));
        user.does(|| {
            File::options()
                .write(true)
                .create_new(true)
                .mode(0o2755)
                .open(&program)
                .unwrap()
        });
        assert_eq!(mode(&program), expected);
    }
}

fn an_acl_and_the_mode_follow_each_other(dir: &Path) {
    let path = dir.join("file");
    team_file(&path, 0o2600);
    OWNER.does(|| set_xattr(&path, ACCESS, &acl([6, 6, 4, 6, 0])).unwrap());
    assert_eq!(mode(&path), "2660");
    OUTSIDER.does(|| open(&path, 0).unwrap());
    fails(MEMBER.does(|| open(&path, 0)), Errno::ACCESS);
    fails(
        OUTSIDER.does(|| set_xattr(&path, ACCESS, &acl([7; 5]))),
        Errno::PERM,
    );

    chmod(&path, 0o2740);
    assert_eq!(get_xattr(&path, ACCESS), Ok(acl([7, 6, 4, 4, 0])));
    fails(OUTSIDER.does(|| open(&path, 0)), Errno::ACCESS);
    let former_member = User {
        groups: &[],
        ..OWNER
    };
    former_member.does(|| set_xattr(&path, ACCESS, &acl([6, 4, 4, 4, 0])).unwrap());
    assert_eq!(mode(&path), "640");

    let full = acl([7, 0, 5, 0, 1]);
    let only_a_mode = [&full[..12], &full[20..28], &full[36..]].concat();
    set_xattr(&path, ACCESS, &only_a_mode).unwrap();
    assert_eq!((mode(&path), xattrs(&path).len()), ("751".into(), 0));
    rustix::fs::removexattr(&path, ACCESS).unwrap();
    fails(set_xattr(&path, ACCESS, &full[..20]), Errno::INVAL);
    fails(set_xattr(&path, DEFAULT, &full), Errno::ACCESS);
}

type Change = fn(&Path);

/// Each way to change a file's content.
const CHANGES: [(&str, Change); 7] = [
    ("write", |path| {
        open(path, 0).unwrap().write_all_at(b"x", 0).unwrap()
    }),
    ("direct write", |path| {
        let page = memmap2::MmapMut::map_anon(4096).unwrap();
        open(path, libc::O_DIRECT)
            .unwrap()
            .write_all_at(&page, 0)
            .unwrap();
    }),
    ("truncate", |path| {
        open(path, 0).unwrap().set_len(1).unwrap()
    }),
    ("open", |path| drop(open(path, libc::O_TRUNC).unwrap())),
    ("allocate", |path| {
        rustix::fs::fallocate(open(path, 0).unwrap(), FallocateFlags::empty(), 0, 100).unwrap()
    }),
    ("punch", |path| {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        rustix::fs::fallocate(open(path, 0).unwrap(), punch, 0, 1).unwrap();
    }),
    ("copy", |path| {
        let file = open(path, 0).unwrap();
        rustix::fs::copy_file_range(&file, Some(&mut 0), &file, Some(&mut 4), 2).unwrap();
    }),
];

fn a_change_clears_setuid_and_setgid(dir: &Path) {
    let path = dir.join("program");
    for (name, change) in CHANGES {
        for (user, before, after) in [
            (MEMBER, 0o6777, "777"),
            (MEMBER, 0o6766, "2766"),
            (OUTSIDER, 0o2766, "766"),
            (ROOT, 0o6777, "6777"),
        ] {
            team_file(&path, before);
            user.does(|| change(&path));
            assert_eq!(mode(&path), after, "{name} of {before:o} by {}", user.id);
        }
    }
    for group in [Some(TEAM), None] {
        for (user, before, after) in [(ROOT, 0o6777, "777"), (OWNER, 0o6766, "2766")] {
            team_file(&path, before);
            user.does(|| chown(&path, None, group).unwrap());
            assert_eq!(mode(&path), after, "chown of {before:o} by {}", user.id);
        }
    }
    chmod(dir, 0o6755);
    chown(dir, Some(OWNER.id), Some(TEAM)).unwrap();
    assert_eq!(mode(dir), "6755");
}

fn only_a_writer_or_the_owner_clears_setuid(dir: &Path) {
    let path = dir.join("program");
    for before in [0o6777, 0o6755] {
        team_file(&path, before);
        let file = File::open(&path).unwrap();
        fails(OUTSIDER.does(|| chown(&path, None, None)), Errno::PERM);
        fails(MEMBER.does(|| fchown(&file, None, None)), Errno::PERM);
        assert_eq!(mode(&path), format!("{before:o}"));
    }
    let handed_over = open(&path, 0).unwrap();
    OUTSIDER.does(|| handed_over.write_all_at(b"x", 0).unwrap());
    assert_eq!(mode(&path), "755");
    OUTSIDER.does(|| chown(&path, None, None).unwrap());
}

fn a_change_clears_capabilities(dir: &Path) {
    const NAME: &str = "security.capability";
    let net_raw = [0x0200_0001u32, 1 << 13, 0, 0, 0]
        .map(u32::to_le_bytes)
        .concat();
    let path = dir.join("program");
    let new_group: (&str, Change) = ("chown", |path| chown(path, None, Some(OWNER.id)).unwrap());
    for (name, change) in CHANGES.into_iter().chain([new_group]) {
        for user in [OWNER, ROOT] {
            team_file(&path, 0o755);
            set_xattr(&path, NAME, &net_raw).unwrap();
            chmod(&path, 0o750);
            assert_eq!(get_xattr(&path, NAME).unwrap(), net_raw);
            user.does(|| change(&path));
            assert_eq!(
                get_xattr(&path, NAME),
                Err(Errno::NODATA),
                "{name} by {}",
                user.id
            );
        }
    }
    fails(OWNER.does(|| set_xattr(&path, NAME, &net_raw)), Errno::PERM);
}

fn only_root_sees_trusted_xattrs(dir: &Path) {
    let (path, link) = (dir.join("file"), dir.join("link"));
    team_file(&path, 0o666);
    symlink("file", &link).unwrap();
    for path in [&path, &link] {
        set_xattr(path, "trusted.a", b"secret").unwrap();
        assert_eq!(xattrs(path)["trusted.a"], b"secret");
        assert!(OWNER.does(|| xattrs(path)).is_empty());
        fails(OWNER.does(|| get_xattr(path, "trusted.a")), Errno::NODATA);
    }
}

fn devices_keep_their_numbers(dir: &Path) {
    // The largest numbers, which no driver has.
    let device = rustix::fs::makedev(4095, (1 << 20) - 1);
    for (name, kind) in [
        ("block", FileType::BlockDevice),
        ("character", FileType::CharacterDevice),
    ] {
        rustix::fs::mknodat(CWD, dir.join(name), kind, Mode::empty(), device).unwrap();
        let stat = stat(&dir.join(name));
        assert_eq!(
            (FileType::from_raw_mode(stat.mode()), stat.rdev()),
            (kind, device)
        );
    }
}

#[test]
fn a_mount_is_nosuid_and_nodev_by_default() {
    let pool = degraded_pool();
    let flags = rustix::fs::statvfs(&pool.mountpoint).unwrap().f_flag;
    assert!(flags.contains(StatVfsMountFlags::NOSUID | StatVfsMountFlags::NODEV));
}

#[test]
#[ignore = "needs root"]
fn other_users_get_in_only_with_allow_other() {
    let mut pool = degraded_pool();
    let path = pool.path("file");
    team_file(&path, 0o666);
    fails(OWNER.does(|| fs::read(&path)), Errno::ACCESS);
    pool.unmount();
    pool.mount_with("allow_other");
    assert_eq!(OWNER.does(|| fs::read(&path)).unwrap(), b"content");
}
