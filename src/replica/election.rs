//! Which disk's state a mount goes on from. It does no I/O.

use std::cmp::Reverse;
use std::path::PathBuf;

use super::report::{Checkpoint, DiskReport};
use crate::error::{Result, refuse};
use crate::format::roster::{Member, Roster};
use crate::ids::{DiskId, Members};
use crate::reasons::Notice;

/// One copy of a disk, as a mount found it.
pub struct Ballot {
    pub dir: PathBuf,
    /// Of its directory, among those that were given.
    pub position: usize,
    pub disk: DiskId,
    pub report: DiskReport,
    /// Other hosts may be able to reach it.
    pub remote: bool,
    /// Its state lacks pages, so it may not win.
    pub hollow: bool,
}

impl Ballot {
    fn rank(&self) -> Option<(u32, u64, u64)> {
        Some(self.report.history().filter(|_| !self.hollow)?.rank())
    }
}

pub fn winner(ballots: &[Ballot]) -> Option<&Checkpoint> {
    let ranked = ballots.iter().filter(|ballot| ballot.rank().is_some());
    let best = ranked.max_by_key(|ballot| (ballot.rank(), Reverse(ballot.position)))?;
    best.report.checkpoint.as_ref()
}

/// The members of `roster` that can vouch for their newest state.
pub fn witnesses(ballots: &[Ballot], roster: &Roster) -> Members {
    let vouches = |it: &&Ballot| it.rank().is_some() && it.report.doubt.is_none();
    let seen = |member: &&Member| {
        ballots
            .iter()
            .filter(vouches)
            .any(|it| it.disk == member.disk)
    };
    roster
        .active()
        .filter(seen)
        .map(|member| member.id)
        .collect()
}

fn dirs(ballots: Vec<&Ballot>) -> Vec<PathBuf> {
    ballots.iter().map(|ballot| ballot.dir.clone()).collect()
}

/// Refuses what cannot be opened safely, or else returns the best ballot of each member.
/// Adds the others to `notices`. A `salvage` needs no quorum.
pub fn elect(
    mut ballots: Vec<Ballot>,
    salvage: bool,
    notices: &mut Vec<Notice>,
) -> Result<Vec<Ballot>> {
    ballots.sort_by_key(|ballot| (Reverse(ballot.rank()), ballot.position));
    let newer = ballots.iter().filter_map(|it| Some((it, it.report.newer?)));
    if let Some((ballot, (version, features))) =
        newer.min_by_key(|(it, _)| it.report.allows_reading())
    {
        let dir = ballot.dir.clone();
        if ballot.report.allows_reading() {
            refuse!(ReadOnlyFeatures { dir, features });
        }
        refuse!(NewerFormat {
            dir,
            version,
            features
        });
    }
    let doubt = |ballot: &Ballot| {
        let (dir, error) = (
            ballot.dir.clone(),
            ballot.report.doubt.as_ref()?.to_string(),
        );
        Some(Notice::MayHideCommits { dir, error })
    };
    let asides = notices
        .iter()
        .cloned()
        .chain(ballots.iter().filter_map(doubt))
        .collect();
    let Some(Checkpoint { superblock, .. }) = winner(&ballots) else {
        refuse!(NoMetadata(asides));
    };
    let apart = |ballot: &&Ballot| ballot.report.has_forked_from(&superblock.history);
    let (theirs, ours): (Vec<_>, Vec<_>) = ballots.iter().partition(apart);
    if !theirs.is_empty() {
        refuse!(Forked {
            theirs: dirs(theirs),
            ours: dirs(ours)
        });
    }
    let roster = superblock.roster.clone();
    let present = witnesses(&ballots, &roster);
    if present.len() < roster.read_quorum() && !salvage {
        let absent = roster.active().filter(|it| !present.contains(it.id));
        refuse!(TooFewToMount {
            needed: roster.read_quorum(),
            total: roster.voters().len(),
            missing: roster.slots_not_in(present),
            last_at: absent.map(Member::last_path).collect(),
            notices: asides,
        });
    }

    let mut kept: Vec<Ballot> = Vec::new();
    for ballot in ballots {
        if let Some(first) = kept.iter().find(|first| first.disk == ballot.disk) {
            let (dir, of) = (ballot.dir, first.dir.clone());
            notices.push(Notice::Duplicate { dir, of });
        } else if roster.members.iter().all(|it| it.disk != ballot.disk) {
            // A spare has an empty directory.
            let is_spare = ballot.report.label.is_none() && ballot.report.checkpoint.is_none();
            notices.extend((!is_spare).then_some(Notice::FormerMember(ballot.dir)));
        } else {
            kept.push(ballot);
        }
    }
    if winner(&kept).is_none() {
        refuse!(OnlyFormerMembers);
    }
    Ok(kept)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::Error;
    use crate::format::history::History;
    use crate::format::roster::Role;
    use crate::format::superblock::Superblock;
    use crate::ids::PoolId;
    use crate::reasons::Refusal;

    /// A disk of a 2+1 pool, whose number is the first letter of `case`. The second is the count of
    /// its commits, and a third marks it as doubtful, hollow, forked, newer or blank.
    fn ballot((position, case): (usize, &str)) -> Ballot {
        let mut history = History::default().next([], u64::from(case.ends_with('f')));
        (b'0'..case.as_bytes()[1]).for_each(|_| history.commit());
        let member = |id: u8| Member {
            id,
            slot: id,
            disk: DiskId(id.into()),
            role: Role::Active,
            path: Default::default(),
        };
        let members = (0..3).map(member).collect();
        let checkpoint = Checkpoint {
            superblock: Superblock {
                pool: PoolId(0),
                history,
                roster: Roster { parity: 1, members },
                owner: None,
                unswept: Members::NONE,
                features: Default::default(),
                lock: None,
            },
            index: Default::default(),
            hash: position as u64,
            file: 0,
            journal: Default::default(),
        };
        Ballot {
            dir: case.into(),
            position,
            disk: DiskId((case.as_bytes()[0] - b'A').into()),
            report: DiskReport {
                checkpoint: (!case.ends_with('b')).then_some(checkpoint),
                doubt: case.ends_with('d').then(|| std::io::Error::other("EIO")),
                newer: case.ends_with('n').then_some((3, 0)),
                ..DiskReport::default()
            },
            remote: false,
            hollow: case.ends_with('h'),
        }
    }

    #[test]
    fn the_latest_commit_wins_if_a_quorum_vouches_for_it() {
        for (found, salvage, expected) in [
            ("A5 B5 C5", false, "A5 of 3"),
            ("A4 B5 C5", false, "B5 of 3"),
            ("A1 C5", false, "C5 of 2"),
            ("A6h B5 C5", false, "B5 of 3"),
            ("A6d B5 C5", false, "A6d of 3"),
            ("A0b B5 C5", false, "B5 of 3"),
            ("A3 A5 B5", false, "A5 of 2"),
            ("A5 B5 D2", false, "A5 of 2"),
            ("A5", false, "too few"),
            ("A5", true, "A5 of 1"),
            ("A5 A5", false, "too few"),
            ("A5 B5d", false, "too few"),
            ("A5 B0b", false, "too few"),
            ("A5 D5", false, "too few"),
            ("A5 B5 C3f", false, "forked"),
            ("A5 C3f", true, "forked"),
            ("A5 B5 C0n", false, "newer"),
            ("A0b B0b", true, "no metadata"),
            ("D5", true, "no member"),
        ] {
            let cases: Vec<_> = found.split(' ').collect();
            let ballots = cases.iter().copied().enumerate().map(ballot).collect();
            let mut notices = Vec::new();
            let outcome = match elect(ballots, salvage, &mut notices) {
                Ok(kept) => {
                    assert_eq!(kept.len() + notices.len(), cases.len(), "{found}");
                    format!(
                        "{} of {}",
                        cases[winner(&kept).unwrap().hash as usize],
                        kept.len()
                    )
                }
                Err(Error::Refused(refusal)) => String::from(match *refusal {
                    Refusal::TooFewToMount { .. } => "too few",
                    Refusal::Forked { .. } => "forked",
                    Refusal::NewerFormat { .. } => "newer",
                    Refusal::NoMetadata(_) => "no metadata",
                    Refusal::OnlyFormerMembers => "no member",
                    other => panic!("{found}: {other}"),
                }),
                Err(other) => panic!("{found}: {other}"),
            };
            assert_eq!(outcome, expected, "{found}");
        }
    }
}
