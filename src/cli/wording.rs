//! The words for refusals, notices and the reasons why a pool is read-only.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use crate::catalog::settings::Setting;
use crate::catalog::snapshots;
use crate::catalog::{FileLayout, Inherited};
use crate::error::Stopped;
use crate::format::frames::Compression;
use crate::format::lock::Lock;
use crate::format::stream;
use crate::format::wire::FORMAT_VERSION;
use crate::ids::MAX_DISKS;
use crate::reasons::{BadStream, Notice, ReadOnly, Refusal};
use crate::text::{self, count, path, size};

fn paths(dirs: &[PathBuf]) -> String {
    text::list(dirs.iter().map(|dir| path(dir)))
}

fn no_spare(too_small: &Option<PathBuf>) -> String {
    match too_small {
        Some(dir) => format!("the spare {} is too small to take over", path(dir)),
        None => "there is no spare that could take over".to_owned(),
    }
}

fn asides(notices: &[Notice]) -> String {
    notices
        .iter()
        .map(|notice| format!(" ({notice})"))
        .collect()
}

fn choices<T: Inherited>() -> String {
    text::list(T::ALL.iter().map(|it| it.name())) + " or inherit"
}

fn values_of(setting: Setting) -> &'static str {
    match setting {
        Setting::Alerts => {
            "all, or some of health, errors, slow, scrub, rebuild and full, between commas"
        }
        Setting::Groups => {
            "none, or names with their slots, as in left:0+1+2,right:3+4+5; a slot is in one group at most"
        }
        Setting::Name => {
            "up to 64 letters, digits, dots, dashes and underscores, beginning with a letter or a digit"
        }
        Setting::HealAfter => "a time such as 90s, 30m, 12h or 2d, or never",
        Setting::JobShare => "a percentage from 1 to 100",
        Setting::Snapshots => {
            "off, or how many to keep of minutely, hourly, daily, weekly or monthly ones, as in hourly:24,daily:14"
        }
    }
}

impl Display for ReadOnly {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ByChoice => "it was mounted that way",
            Self::Opening => "it is being opened",
            Self::Unmounting => "it is being unmounted",
            Self::Closed => "it is closed",
            Self::MountedElsewhere => "it has been mounted elsewhere since; unmount it here",
            Self::GoneBack => "most of its disks have gone back to an older state",
            Self::RollingBack => "a rollback is beginning",
            Self::Receiving => {
                "it is receiving a snapshot; wait for that `regenfs receive`, or end it if it hangs"
            }
            Self::TooFewDisks {
                needed,
                total,
                missing,
            } => {
                return write!(
                    f,
                    "a write must reach {needed} of its {total} disks, and {missing} cannot take it"
                );
            }
        })
    }
}

fn quoted(name: &[u8]) -> String {
    format!("'{}'", text::name(name))
}

impl Display for BadStream {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAStream => f.write_str("the input is not a stream from `regenfs send`"),
            Self::Newer(version) => write!(
                f,
                "the stream has version {version}, and this release reads version {}; use a newer \
                 regenfs here",
                stream::VERSION
            ),
            Self::Truncated => f.write_str("the stream ends early"),
            Self::Damaged => f.write_str("the stream is damaged: a checksum does not match"),
            Self::Invalid(why) => write!(f, "the stream makes no sense: {why}; send it anew"),
        }
    }
}

impl Display for Stopped {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}. The pool's files are as they were", self.cause)?;
        self.token.iter().try_for_each(|token| {
            write!(f, ", and what has arrived is kept. Send the stream again; to send only the rest, add `--resume {token}`")
        })
    }
}

impl Display for Notice {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let left_alone = |dir, why: &str| format!("{} {why}, and is left alone", path(dir));
        f.write_str(&match self {
            Self::OtherPool(dir) => left_alone(dir, "belongs to another pool"),
            Self::FormerMember(dir) => left_alone(dir, "is no longer part of the pool"),
            Self::NewerFormat(dir) => left_alone(dir, "was written by a newer release"),
            Self::Forked(dir) => left_alone(dir, "holds changes that were made apart from this mount"),
            Self::Duplicate { dir, of } => left_alone(dir, &format!("is the same disk as {}, or a copy of it", path(of))),
            Self::Unreadable { dir, error } => format!("cannot read {}: {error}", path(dir)),
            Self::MayHideCommits { dir, error } => format!("{} may hide the latest changes, and counts only with `-o ro`: {error}", path(dir)),
            Self::OlderCopies(dirs) => format!(
                "{} hold an older state of the pool than the other disks, as after a restore from copies. \
                 To use that state, mount those alone, and replace the others. To give it up, mount with \
                 `-o force_newer`", paths(dirs)),
            Self::SharedFilesystem(dirs) => format!("{} share one filesystem, so one failure can take them all; its space is counted once", paths(dirs)),
            Self::SharedDrive(dirs) => format!("{} lie on one drive, so one failure can take them all", paths(dirs)),
            Self::SharedHost(dirs) => format!("{} lie on one host, and are more disks than the pool survives losing", paths(dirs)),
            Self::OnSystemDisk(dir) => format!("{} lies on the root filesystem, unlike other disks of the pool; check that its disk is mounted", path(dir)),
            Self::InMemory(dir) => format!("{} lies in memory, unlike other disks of the pool, and is empty after a restart", path(dir)),
            Self::CoversSlot { dir, slot } => format!("the mount point {} is where the disk of slot {slot} belongs; give the mount point last, after the disks", path(dir)),
            Self::JobPaused => "it is paused until `regenfs resume`".to_owned(),
            Self::ArrangingLacksDisk => "it needs all disks, and one is away or being rebuilt".to_owned(),
            Self::ArrangingLacksRoom => "the pool has too little room; delete files, or add a disk".to_owned(),
            Self::FoundElsewhere(dirs) => format!("the pool has not seen its disks in {} before; if any is a copy, such as a snapshot, it is written to like the disk, so unmount it first", paths(dirs)),
            Self::JobStuck => "what is left needs a disk that is missing, full or damaged".to_owned(),
            Self::Slow(dir) => format!("{} is far slower than the other disks, and writes wait for it; if that lasts, replace it", path(dir)),
        })
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        macro_rules! tell {
            ($($words:tt)*) => { write!(f, $($words)*) };
        }
        match self {
            Self::CannotRead { dir, error } => tell!("cannot read {}: {error}", path(dir)),
            Self::NoPool(dirs) => tell!(
                "no pool found in {}; name the directories on its disks, and check that those are \
                 mounted. `regenfs create` makes a new pool",
                paths(dirs)
            ),
            Self::TwoPools(first, second) => tell!(
                "these are disks of two pools: {} and {}; name the directories of one",
                paths(first),
                paths(second)
            ),
            Self::NewerFormat {
                dir,
                version,
                features,
            } => tell!(
                "{} has format {version} with features {features:#x}, and this release reads \
                 format {FORMAT_VERSION}; use a newer regenfs",
                path(dir)
            ),
            Self::ReadOnlyFeatures { dir, features } => tell!(
                "{} has features {features:#x}, which this release can read but not write; use a \
                 newer regenfs, or mount with `-o ro`",
                path(dir)
            ),
            Self::NoMetadata(notices) => tell!(
                "no readable metadata was found{}; name more of the pool's disks, as a user who \
                 may read them. Any one is enough, but not a spare or the fast disk",
                asides(notices)
            ),
            Self::Forked { theirs, ours } => tell!(
                "the pool has forked: {} were written apart from {}. Nothing was changed. Mount \
                 each side alone to compare them, and keep one by replacing the other side's disks",
                paths(theirs),
                paths(ours)
            ),
            Self::TooFewToMount {
                needed,
                total,
                missing,
                last_at,
                notices,
            } => tell!(
                "too few disks: the pool needs {needed} of its {total}, and lacks {missing} (last \
                 at {}){}. Mount those disks, or see what is left with `-o ro,salvage`, or save it \
                 with `regenfs extract`",
                paths(last_at),
                asides(notices)
            ),
            Self::KeyNeeded(name) => tell!(
                "the pool {name} is encrypted, and no key was given; type its passphrase on a \
                 terminal, name a file with `-o keyfile=FILE` to mount and `--key-file FILE` otherwise, \
                 or have systemd pass the credential regenfs.{name}"
            ),
            Self::NotEncrypted => tell!(
                "the pool is not encrypted, and has no keys; to encrypt its files, send them to a \
                 pool made with `regenfs create --encrypt`"
            ),
            Self::TooManyKeys => tell!(
                "a pool has {} keys at most; drop one with `regenfs key remove` first",
                Lock::MOST_SLOTS
            ),
            Self::NoSuchKey(number) => {
                tell!("there is no key {number}; `regenfs key list` shows the keys")
            }
            Self::LastKey => tell!(
                "that is the last key, and without it the pool would be lost; run `regenfs key add` first"
            ),
            Self::NoRoomToExpand { growth, available } => tell!(
                "with less compression these files may take {} more, and the pool has {}; delete \
                 files, add a disk, or arrange one directory at a time",
                size(*growth),
                size(*available)
            ),
            Self::KeysChanged => tell!("another command has removed a key meanwhile; try again"),
            Self::OnlyFormerMembers => {
                tell!("only a disk that has left the pool was found; name the pool's present disks")
            }
            Self::Locked(dir) => tell!(
                "the pool is already mounted: another daemon is writing to {}, or was stopped \
                 while it did; end that daemon first",
                path(dir)
            ),
            Self::MountedOnHost(host) => tell!(
                "the pool is mounted on host {}; unmount it there, or if that host is down, mount \
                 with `-o takeover`",
                text::name(host.as_bytes())
            ),
            Self::MountedOutOfSight => tell!(
                "the pool is already mounted, in another container or by another user; unmount it \
                 there, or mount with `-o takeover`"
            ),
            Self::RivalKeepsWriting => {
                tell!("another daemon goes on writing to the pool; unmount it there first")
            }

            Self::CannotUse { dir, error } => tell!("cannot use {}: {error}", path(dir)),
            Self::CannotWrite { dir, error } => tell!(
                "cannot write to {}: {}",
                path(dir),
                error.as_deref().unwrap_or("it has gone")
            ),
            Self::HoldsAPool { dir, member_dir } => tell!(
                "{} already belongs to a pool; if its data is no longer needed, delete {} first",
                path(dir),
                path(member_dir)
            ),
            Self::NoSuchCode(explanation) => tell!("{explanation}"),
            Self::BlockSize {
                asked,
                width,
                least,
                most,
            } => tell!(
                "a block size of {} is not possible; with {width} blocks per stripe it is from {} \
                 to {}",
                size(*asked),
                size(*least),
                size(*most)
            ),
            Self::DiskCount(given) => {
                tell!("a pool has from 2 to {MAX_DISKS} disks, and {given} were given")
            }
            Self::WiderThanPool { k, r, disks } => {
                let parity = (*r).min(disks.saturating_sub(2)).max(1);
                tell!(
                    "{k}+{r} is not possible on {disks} disks; the nearest that works is --data {} \
                     --parity {parity}",
                    disks - parity
                )
            }
            Self::DisksTooSmall { needed } => tell!(
                "the disks are too small or too full: each needs more than {} free; free some \
                 space, or give a smaller --block-size",
                size(*needed)
            ),

            Self::NoSuchSlot { slot, slots } => tell!(
                "the pool has no slot {slot}; its slots are {}",
                text::list(slots)
            ),
            Self::NotOneDisk(dir) => tell!(
                "{} does not name one disk of this pool; `regenfs status` lists their slots",
                path(dir)
            ),
            Self::JustRetired => {
                tell!("that disk has just been replaced or removed; see `regenfs status`")
            }
            Self::IsTheFastDisk(dir) => tell!(
                "{} is the pool's fast disk; to use it for something else, first `regenfs remove` it",
                path(dir)
            ),
            Self::HasAFastDisk(dir) => tell!(
                "the pool has a fast disk already, {}; first `regenfs remove` that",
                path(dir)
            ),
            Self::NoRoomForMetadata { dir, free, needed } => tell!(
                "{} has {} free, and the metadata takes {}; free some space, or choose another disk",
                path(dir),
                size(*free),
                size(*needed)
            ),
            Self::AlreadyMember(dir) => tell!("{} is a disk of this pool already", path(dir)),
            Self::CannotTakeBack(dir) => tell!(
                "{} holds a disk of this pool, which cannot be read or has other changes; see \
                 `regenfs status`",
                path(dir)
            ),
            Self::TooLittleFree { dir, free } => tell!(
                "{} has only {} free, which is too little to hold any data",
                path(dir),
                size(*free)
            ),
            Self::TooManyDisks => tell!("a pool has at most {MAX_DISKS} disks"),
            Self::TooManyLeaving => {
                tell!("too many disks are being replaced at once; wait for that to finish")
            }
            Self::TooFewLeft => {
                tell!("a pool has at least 2 disks; use `regenfs replace` to swap this one")
            }
            Self::StripesNeedTheDisk { code, left } => {
                let r = code.r().min(left - 1);
                let force = if r < code.r() { " --force" } else { "" };
                tell!(
                    "stripes of {code} need {} disks, and {left} would be left; first run `regenfs \
                     reshape --data {} --parity {r}{force} MOUNTPOINT`",
                    code.n(),
                    left - r
                )
            }
            Self::ReshapeUnfinished(code) => {
                tell!("stripes of {code} still need every disk; wait for the reshape to finish")
            }
            Self::NoRoomToDrain { holds, fits } => tell!(
                "the disk holds {}, and only {} of that has room elsewhere; delete files and wait \
                 for the cleaner, or use a larger disk",
                size(*holds),
                size(*fits)
            ),
            Self::TooFewToRebuild(missing) => {
                tell!("too few disks are left to rebuild from: bring back {missing}")
            }
            Self::NeedsForce(reason) => tell!(
                "the pool is read-only: {reason}. Bring a missing disk back, or if they are gone \
                 for good, use `regenfs replace --force`"
            ),
            Self::WouldBeReadOnly(missing) => tell!(
                "the pool would be read-only without {missing}; bring back or replace those disks \
                 first"
            ),

            Self::ReshapeTooWide { k, r, disks } => tell!(
                "{k}+{r} needs {} disks, and the pool has {disks}; `regenfs add` more first",
                k.saturating_add(*r)
            ),
            Self::ReshapeLowersParity { from, to } => tell!(
                "the pool would survive the loss of {} instead of {from}; add --force if that is \
                 what you want",
                count(*to, "disk")
            ),
            Self::ReshapeWouldNotFit { code, holds, fits } => tell!(
                "the pool holds {}, and as {code} it would have room for {}; delete files or add a \
                 disk first",
                size(*holds),
                size(*fits)
            ),
            Self::ReshapeWouldBeReadOnly { code, missing } => tell!(
                "as {code} the pool would be read-only without {missing}; replace those disks first"
            ),

            Self::NoMemoryForBlocks { most } => tell!(
                "this daemon's memory allows blocks of {} at most; give a smaller --block-size, \
                 or mount with a larger -o memory=",
                size(*most)
            ),
            Self::NoRoomForBlocks { dir, needed } => tell!(
                "with blocks of that size each disk needs {} for its reserve and its margin, and \
                 {} lacks the room; delete files, or give a smaller --block-size",
                size(*needed),
                path(dir)
            ),
            Self::JustTakenIn => tell!("that disk has just been taken in; see `regenfs status`"),
            Self::ManyGoneAtOnce(disks) => tell!(
                "{disks} disks went at once, which points to a cable, a controller or the power"
            ),
            Self::TooDamagedToHeal => tell!("some data cannot be read without the missing disks"),
            Self::ThereButUnlisted(dir) => {
                tell!("{} is there, but the mount was not given it", path(dir))
            }
            Self::TooNarrowToHeal {
                needed,
                small_spare,
            } => tell!(
                "{}, and fewer than {needed} other disks take writes",
                no_spare(small_spare)
            ),
            Self::TooFullToHeal {
                percent,
                small_spare,
            } => tell!(
                "{}, and the other disks would be over {percent}% full",
                no_spare(small_spare)
            ),
            Self::NoSuchSetting(name) => tell!(
                "there is no setting '{}'; the settings are {}",
                text::name(name.as_bytes()),
                text::list(
                    Setting::ALL
                        .map(Setting::name)
                        .into_iter()
                        .chain([FileLayout::SETTING, Compression::SETTING])
                )
            ),
            Self::BadSetting { name, value } => tell!(
                "{name} cannot be '{}'; give {}",
                text::name(value.as_bytes()),
                match Setting::named(name) {
                    Some(setting) => values_of(setting).to_owned(),
                    None if name == Compression::SETTING => choices::<Compression>(),
                    None => choices::<FileLayout>(),
                }
            ),
            Self::NotForDirectories(name) => {
                tell!("{name} holds for the whole pool; set it on the mount point")
            }
            Self::NotForFiles(name) => {
                tell!("{name} is a setting of directories; set it on the one that holds the file")
            }
            Self::NotForSnapshots => {
                tell!("snapshots are read-only; name a directory of the pool itself")
            }
            Self::NotSealed => tell!(
                "part of the file is not in block files yet; try again once it is idle and the \
                                  pool is writable"
            ),

            Self::BadSnapshotName(name) => tell!(
                "{} cannot name a snapshot; give from 1 to 255 bytes without '/', other than . and ..",
                quoted(name)
            ),
            Self::SnapshotExists(name) => tell!(
                "the pool has a snapshot {} already; use another name, or delete that one first",
                quoted(name)
            ),
            Self::NoSuchSnapshot(name) => tell!(
                "there is no snapshot {}; `regenfs snapshot list` shows those that there are",
                quoted(name)
            ),
            Self::TooManySnapshots => tell!(
                "a pool keeps {} snapshots at most, and makes eight million in its life; delete \
                 some, or send the files to a new pool",
                snapshots::MOST
            ),
            Self::SnapshotGone => tell!(
                "the snapshot was deleted meanwhile, by a command or by the schedule; use another"
            ),
            Self::NotOlder { old, new } => tell!(
                "{} is not older than {}; name the older snapshot first",
                quoted(old),
                quoted(new)
            ),
            Self::RollbackDrops { snapshots, changes } => {
                let losses = [
                    (*snapshots > 0).then(|| count(*snapshots, "later snapshot")),
                    changes.then(|| "all changes since".to_owned()),
                ];
                tell!(
                    "the rollback would drop {}; see `regenfs snapshot diff`, and add --force if \
                     that is what you want",
                    Vec::from_iter(losses.into_iter().flatten()).join(" and ")
                )
            }
            Self::ReceiveUnfinished(name) => tell!(
                "the pool has received a part of the snapshot {}; send the rest, or give it up \
                 with `regenfs receive --abort`",
                quoted(name)
            ),
            Self::NothingToResume => tell!(
                "the stream goes on from a point that this pool has not reached; send it without \
                 --resume, or with what `regenfs receive --token` prints here"
            ),
            Self::BadToken => tell!(
                "that is no token for this snapshot and this --since; `regenfs receive --token` \
                 prints it on the receiver, and `regenfs status` there names the snapshot"
            ),
            Self::AlreadyReceived(name) => {
                tell!("the pool has that snapshot already, as {}", quoted(name))
            }
            Self::ReceiverHasTheName(name) => tell!(
                "the receiving pool has another snapshot called {}; delete that one, or send one \
                 with another name",
                quoted(name)
            ),
            Self::CachesAreStale(error) => tell!(
                "that is done, but programs may still be shown old names: {error}; unmount the \
                 pool and mount it again"
            ),
            Self::ReceiverNotEmpty => tell!(
                "a whole stream needs a pool without files or snapshots; receive it into a new \
                 pool, or send it --since a snapshot that both pools have"
            ),
            Self::BaseMissing(name) => tell!(
                "the stream builds on the snapshot {}, which this pool does not have; send \
                 that one first, or send --since one that both pools have",
                quoted(name)
            ),
            Self::BaseChanged(name) => tell!(
                "the pool has changed since the snapshot {}, on which the stream builds, if only in \
                 a directory's times; drop the changes with `regenfs snapshot rollback --force`, or \
                 send --since a later one",
                quoted(name)
            ),
            Self::DeletedFilesInUse => {
                tell!("programs have deleted files of this pool open; `lsof +L1` names them")
            }
        }
    }
}
