//! `regenfs import`.

use std::fmt::{self, Display, Formatter};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};

use super::guard::Caution;
use super::progress::{self, Wait};
use super::{Outcome, arrange, say, values};
use crate::control::client::Client;
use crate::control::protocol::{Request, Topic};
use crate::daemon::mounts::{self, Mount};
use crate::daemon::paths;
use crate::format::label;
use crate::import::{Hindrance, Import, Progress};
use crate::jobs::JobKind;
use crate::text::{self, count, size};

const HELP: &str = "\
Hard links, holes, times, owners, extended attributes and ACLs are kept. Nothing in the pool is
overwritten. If it is stopped, run it again. Exits with 1 if it had to leave a file.

Example, for four disks with files and an empty one:
  regenfs create --name tank --parity 1 /mnt/disk{1..5}
  regenfs mount tank /mnt/pool
  regenfs import --move /mnt/pool /mnt/disk{1..4}";

const UNPROTECTED: &str = "if SnapRAID protects these disks, it can no longer restore the files that have not been \
    moved once the first one has, since their parity rests on the others. They are unprotected until they are in the pool";

const NOT_ERASED: &str = "the sources are deleted, not erased, so their plain bytes stay on their disks until those are overwritten";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct Args {
    /// Delete each source once its copy is durable and has been read back; the sources may be the pool's own disks
    #[arg(long = "move")]
    moves: bool,
    #[command(flatten)]
    caution: Caution,
    /// Where the pool is mounted, or a directory in it
    mountpoint: PathBuf,
    /// Directories whose contents are merged there
    #[arg(value_name = "SOURCE", required = true)]
    sources: Vec<PathBuf>,
}

impl Display for Hindrance {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Clash => write!(
                f,
                "left: the pool has something else of that name; compare the two, and rename or delete one"
            ),
            Self::Differs(what) => write!(
                f,
                "left: the pool has another file of that name, which differs in its {what}; compare the two, and rename or delete one"
            ),
            Self::UnlikeDirectory => write!(
                f,
                "left: the pool's directory differs in its owner, mode or extended attributes; make them alike, or delete this one once it is empty"
            ),
            Self::Changed => write!(f, "left: it was made or changed meanwhile"),
            Self::OpenForWriting => write!(f, "left: a program has it open for writing"),
            Self::LinkedToOneLeft => write!(f, "left: it is a hard link to a file that was left"),
            Self::OtherFilesystem => write!(
                f,
                "left: another filesystem is mounted there; import that by itself"
            ),
            Self::NoRoom => write!(f, "left: the pool has no room for it"),
            Self::Failed(error) => write!(f, "left: {error}"),
            Self::WouldLose((what, error)) => write!(
                f,
                "left: the pool cannot keep its {what}: {error}; without --move it is copied anyway"
            ),
            Self::ReadsBackWrong => write!(
                f,
                "left: its copy did not read back the same; see `regenfs status`, and test this machine's memory"
            ),
            Self::Lacks((what, error)) => write!(f, "imported without its {what}: {error}"),
            Self::NotDeleted(error) => write!(f, "imported, but not deleted here: {error}"),
            Self::OpenedTooLate => write!(
                f,
                "moved just as a program opened it for writing; what that program writes there is lost"
            ),
        }
    }
}

struct Tally {
    bar: ProgressBar,
    new: AtomicU64,
    known: AtomicU64,
    bytes: AtomicU64,
    hindered: AtomicU64,
}

impl Progress for Tally {
    fn copied(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn arrived(&self, bytes: u64, is_new: bool) {
        if is_new { &self.new } else { &self.known }.fetch_add(1, Relaxed);
        self.bytes
            .fetch_add(if is_new { bytes } else { 0 }, Relaxed);
    }

    fn waiting(&self) {
        self.bar.suspend(|| say!("Waiting until the pool survives a further loss; `regenfs status` shows how far it is."));
    }

    fn hindered(&self, source: &Path, why: Hindrance) {
        self.hindered.fetch_add(1, Relaxed);
        self.bar.suspend(|| say!("{}: {why}", text::path(source)));
    }
}

fn check_source(source: &Path, mount: &Mount) -> Result<()> {
    let (name, types) = (text::path(source), mounts::types()?);
    let is_member =
        |part: &std::ffi::OsStr| part.to_str().and_then(label::parse_root_name).is_some();
    if source.metadata()?.dev() == mount.device {
        bail!(
            "{name} lies in the pool already; give the pool first and the sources after it, or use mv"
        );
    } else if source.iter().any(is_member) {
        bail!("{name} holds blocks of a pool, not files; `regenfs extract` saves a pool's files");
    } else if source
        .ancestors()
        .find_map(|it| types.get(it))
        .is_some_and(|it| it == "fuse.mergerfs")
    {
        bail!(
            "{name} is a mergerfs mount, which hides files that several disks have; give its branches, as in /mnt/disk*"
        );
    }
    Ok(())
}

pub fn run(
    Args {
        moves,
        caution,
        mountpoint,
        sources,
    }: Args,
) -> Result<Outcome> {
    let (mount, target) = values::in_a_pool(&mountpoint)?;
    let mut sources = values::existing_dirs(&sources)?;
    // A pattern such as /mnt/* may have taken it in.
    let before = sources.len();
    sources.retain(|source| *source != mount.path || before == 1);
    paths::check_distinct(&sources)?;
    sources
        .iter()
        .try_for_each(|source| check_source(source, &mount))?;
    let mut daemon = Client::serving(&mount)?;
    let import = Import::prepare(mount, &target, &sources, moves)?;
    let (survey, room) = (import.survey(), import.room_bytes());
    say!(
        "Found {} with {}, of which the pool lacks {}. It has room for {}{}.",
        count(survey.files, "file"),
        size(survey.bytes),
        size(survey.new_bytes),
        size(room),
        if moves { " as the sources empty" } else { "" }
    );
    if survey.new_bytes > room {
        let hint = if moves {
            ""
        } else {
            "use --move if the sources are the pool's own disks, "
        };
        bail!(
            "that is {} too little, and nothing was changed; {hint}add a disk, or see whether `regenfs plan` knows a layout that holds more. Compression is not counted on; where it helps, import one directory at a time",
            size(survey.new_bytes - room)
        );
    } else if moves && survey.files > 0 {
        caution.pass(UNPROTECTED)?;
        if progress::status(&mut daemon)?.encrypted {
            eprintln!("warning: {NOT_ERASED}");
        }
    }
    let [new, known, bytes, hindered] = Default::default();
    let mut tally = Tally {
        bar: ProgressBar::hidden(),
        new,
        known,
        bytes,
        hindered,
    };
    if caution.dry_run {
        import.rehearse(&tally)?;
        Outcome::rehearsed();
        return Ok(Outcome::fine_if(tally.hindered.into_inner() == 0));
    }
    let words = Vec::from_iter(
        [&target]
            .into_iter()
            .chain(&sources)
            .map(|it| text::shell_word(&text::path(it))),
    );
    daemon.ask::<()>(&Request::Note(format!(
        "import{} {}",
        if moves { " --move" } else { "" },
        words.join(" ")
    )))?;
    let style = ProgressStyle::with_template(
        "{bar:30} {binary_bytes} of {binary_total_bytes}, {eta} left",
    )?;
    tally.bar = ProgressBar::new(survey.bytes).with_style(style);
    let ended = import.run(&tally);
    tally.bar.finish_and_clear();
    let [new, known, bytes, hindered] =
        [tally.new, tally.known, tally.bytes, tally.hindered].map(AtomicU64::into_inner);
    let known = if known > 0 {
        format!(", and found {known} more there already")
    } else {
        String::new()
    };
    say!(
        "{} {} with {}{known}.",
        if moves { "Moved" } else { "Copied" },
        count(new, "file"),
        size(bytes)
    );
    ended.map_err(|error| anyhow!("{error:#}. The import has stopped, and no file is lost; once that is mended, the same command goes on with it"))?;
    if hindered > 0 {
        say!(
            "See to the {} above, and run this again.",
            count(hindered, "path")
        );
    } else {
        daemon.ask::<()>(&Request::Warn {
            about: Topic::FilesOutside,
            text: String::new(),
        })?;
    }
    if new > 0
        && daemon.ask(&Request::Arrange { dir: None })?
        && progress::status(&mut daemon)?.unarranged_bytes > 0
    {
        say!("The last of them are being put on single disks. That goes on if you interrupt this.");
        // They are safe as they are, so it does not matter to the exit code.
        Wait::default().follow(&mut daemon, JobKind::Arrange, arrange::summarise)?;
    }
    Ok(Outcome::fine_if(hindered == 0))
}
