//! A pool's status in words.

use std::io::IsTerminal;
use std::time::Duration;

use indicatif::HumanDuration;
use jiff::Timestamp;
use jiff::tz::TimeZone;

use super::advice::next_step;
use crate::control::search;
use crate::daemon::status::{
    Awaited, DiskState, DiskStatus, FastDisk, Grouping, Healing, PoolState, Spare, Status,
};
use crate::format::rows::Time;
use crate::ids::Slots;
use crate::jobs::JobReport;
use crate::text::{self, shell_word, size};

const GREEN: &str = "32";
const YELLOW: &str = "33";
const RED: &str = "31";

pub fn wants_colour() -> bool {
    std::io::stdout().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

pub fn mount_line(dirs: &[String], mountpoint: Option<&str>) -> String {
    let dirs: Vec<String> = dirs.iter().map(|dir| shell_word(dir)).collect();
    format!(
        "regenfs mount {} {}",
        dirs.join(" "),
        mountpoint.map_or("MOUNTPOINT".to_owned(), shell_word)
    )
}

/// The command that mounts the pool with its present disks.
pub fn mount_line_of(status: &Status) -> String {
    let draining = status.leaving.iter().filter(|disk| {
        disk.state != DiskState::Missing && status.awaited.iter().all(|it| it.path != disk.path)
    });
    let paths = (status.disks.iter().chain(draining).map(|it| &it.path))
        .chain(status.spares.iter().map(|it| &it.path))
        .chain(status.awaited.iter().map(|it| &it.path))
        .chain(status.fast.iter().map(|it| &it.path));
    let mut seen = std::collections::HashSet::new();
    let dirs = Vec::from_iter(paths.filter(|path| seen.insert(*path)).cloned());
    mount_line(&dirs, status.mountpoint.as_deref())
}

/// The command that mounts the pool by its name, if that finds the disks.
pub fn mount_by_name<'a>(
    name: &str,
    mut dirs: impl Iterator<Item = &'a String>,
    mountpoint: Option<&str>,
) -> Option<String> {
    (!name.is_empty() && dirs.any(|dir| search::reaches(dir.as_ref())))
        .then(|| mount_line(&[name.to_owned()], mountpoint))
}

pub fn local_time(seconds_since_1970: i64) -> String {
    let time = TimeZone::system()
        .to_datetime(Timestamp::from_second(seconds_since_1970).unwrap_or_default());
    time.strftime("%Y-%m-%d %H:%M:%S").to_string()
}

fn grouping_line(
    Grouping {
        kind,
        tolerates,
        extractable,
        groups,
    }: &Grouping,
) -> String {
    let (noun, shown) = (
        kind.name(),
        groups
            .iter()
            .filter(|it| it.name.is_some() || it.slots.len() > 1),
    );
    let shown = shown.map(|it| match &it.name {
        Some(name) => format!("{name} has {}", Slots(it.slots.clone())),
        None => format!("one has {}", Slots(it.slots.clone())),
    });
    let margin = match tolerates {
        0 => format!("It may not survive the loss of a whole {noun}"),
        _ => format!(
            "It survives the loss of any {}",
            text::count(*tolerates, noun)
        ),
    };
    let beyond = (extractable > tolerates).then(|| {
        format!(" After the loss of {extractable}, `regenfs extract` still saves every file.")
    });
    format!(
        "{margin}: {}.{}",
        Vec::from_iter(shown).join("; "),
        beyond.unwrap_or_default()
    )
}

/// Which drive each disk is, for `all` or for those that a person may have to find.
fn drive_lines(status: &Status, all: bool) -> Vec<String> {
    let disks = status.disks.iter().map(|it| {
        let is_troubled = !matches!(it.state, DiskState::Ok | DiskState::Rebuilding)
            || it.errors() > 0
            || it.slow;
        (
            format!("Slot {}", it.slot),
            &it.drive,
            it.state.is_away(),
            is_troubled,
        )
    });
    let leaving = status
        .leaving
        .iter()
        .filter(|it| status.awaited.iter().all(|other| other.path != it.path));
    let others = (leaving.map(|it| {
        (
            format!("The old disk of slot {}", it.slot),
            &it.drive,
            it.state.is_away(),
            true,
        )
    }))
    .chain(status.spares.iter().map(|it| {
        (
            format!("The spare {}", it.path),
            &it.drive,
            it.free_bytes.is_none(),
            it.free_bytes.is_none(),
        )
    }))
    .chain(status.fast.iter().map(|it| {
        (
            format!("The fast disk {}", it.path),
            &it.drive,
            it.state.is_away(),
            it.state.is_away(),
        )
    }))
    .chain(
        status
            .awaited
            .iter()
            .map(|it| (it.path.clone(), &it.drive, true, true)),
    );
    let shown = disks
        .chain(others)
        .filter(|(.., is_troubled)| all || *is_troubled);
    let verb = |is_away| {
        if is_away {
            "was last seen on"
        } else {
            "lies on"
        }
    };
    shown
        .filter_map(|(name, drive, is_away, _)| {
            Some(format!("{name} {} {}", verb(is_away), drive.in_words()?))
        })
        .collect()
}

pub fn job(job: &JobReport) -> String {
    let percent = (job.done_bytes as f64 / job.total_bytes.max(1) as f64 * 100.0).floor();
    let outlook = match (&job.blocked, job.seconds_left) {
        (Some(reason), _) => format!(", waiting: {reason}"),
        (None, Some(seconds)) => format!(", {} left", HumanDuration(Duration::from_secs(seconds))),
        (None, None) => String::new(),
    };
    format!(
        "{}: {percent}% of {}{outlook}",
        job.kind.name(),
        size(job.total_bytes)
    )
}

fn state_cell(state: DiskState, paint: &impl Fn(&str, String) -> String) -> String {
    let colour = match state {
        DiskState::Ok => GREEN,
        DiskState::Behind | DiskState::Rebuilding => YELLOW,
        DiskState::Missing | DiskState::Failed | DiskState::Hung | DiskState::ReadOnly => RED,
    };
    paint(colour, format!("{:<10}", state.name()))
}

fn aside(error: &Option<String>) -> String {
    error
        .as_ref()
        .map_or(String::new(), |error| format!(" ({error})"))
}

fn disk_line(disk: &DiskStatus, paint: &impl Fn(&str, String) -> String) -> String {
    format!(
        "{:>4}  {:<7}  {}  {:>10}  {:>10}  {:>4}  {:>5}  {:>8}  {:>8}  {}{}",
        disk.slot,
        disk.role,
        state_cell(disk.state, paint),
        size(disk.used_bytes),
        disk.free_bytes.map_or("-".to_owned(), size),
        disk.read_errors,
        disk.write_errors,
        disk.checksum_errors,
        disk.repaired,
        disk.path,
        aside(&disk.error)
    )
}

fn spare_line(spare: &Spare, paint: &impl Fn(&str, String) -> String) -> String {
    let state = match (spare.free_bytes, &spare.error) {
        (None, _) => DiskState::Missing,
        (_, Some(_)) => DiskState::Failed,
        _ => DiskState::Ok,
    };
    let sizes = [None, spare.free_bytes];
    slotless_line("spare", state_cell(state, paint), sizes, &spare.path) + &aside(&spare.error)
}

fn fast_line(fast: &FastDisk, paint: &impl Fn(&str, String) -> String) -> String {
    let sizes = [Some(fast.used_bytes), fast.free_bytes];
    slotless_line("fast", state_cell(fast.state, paint), sizes, &fast.path) + &aside(&fast.error)
}

fn slotless_line(role: &str, state: String, sizes: [Option<u64>; 2], path: &str) -> String {
    let [used, free] = sizes.map(|it| it.map_or("-".to_owned(), size));
    format!(
        "   -  {role:<7}  {state}  {used:>10}  {free:>10}  {:33}{path}",
        ""
    )
}

pub fn fast_outlook(fast: &FastDisk) -> &'static str {
    match fast.state {
        DiskState::Ok => "The fast disk is up to date.",
        DiskState::Behind => {
            "The fast disk is not up to date. What it lacks is read from the other disks."
        }
        _ => {
            "The fast disk is out of use, which loses nothing. The metadata is read from the other disks."
        }
    }
}

fn ago(seconds_since_1970: u64) -> HumanDuration {
    HumanDuration(Duration::from_secs(
        (Time::now().seconds as u64).saturating_sub(seconds_since_1970),
    ))
}

fn healing_line(
    Healing {
        slot,
        seconds_left,
        spare,
        blocked,
    }: &Healing,
) -> String {
    let onto = spare
        .as_ref()
        .map_or("the other disks".to_owned(), |it| format!("the spare {it}"));
    match (seconds_left, blocked) {
        (None, _) => {
            format!("Healing: slot {slot} is not rebuilt by itself, since heal-after is never.")
        }
        (_, Some(why)) => format!("Healing: slot {slot} cannot be rebuilt by itself: {why}."),
        (Some(seconds), None) => format!(
            "Healing: unless it returns, slot {slot} is rebuilt onto {onto} in {}.",
            HumanDuration(Duration::from_secs(*seconds))
        ),
    }
}

fn awaited_line(
    Awaited {
        slot,
        path,
        since,
        error,
        ..
    }: &Awaited,
) -> String {
    let outlook = error
        .as_ref()
        .map_or("it is taken back if it returns".to_owned(), |why| {
            format!("it has returned, but {why}")
        });
    format!(
        "Healing: {path} was retired from slot {slot} {} ago; {outlook}.",
        ago(*since)
    )
}

/// Where the whole files lie, if there are any.
pub fn whole_files_line(status: &Status) -> Option<String> {
    let holders = status
        .disks
        .iter()
        .chain(&status.leaving)
        .filter(|it| it.whole_bytes > 0);
    let mut parts =
        Vec::from_iter(holders.map(|it| format!("{} on slot {}", size(it.whole_bytes), it.slot)));
    parts.extend(
        (status.unarranged_bytes > 0)
            .then(|| format!("{} yet to be arranged", size(status.unarranged_bytes))),
    );
    (!parts.is_empty()).then(|| format!("Whole files: {}", parts.join(", ")))
}

pub fn compression_line(status: &Status) -> Option<String> {
    let (plain, packed) = (status.uncompressed_bytes, status.used_bytes);
    let ratio = plain as f64 / packed.max(1) as f64;
    status.has_shrunk().then(|| {
        format!(
            "Compression: {} take {}, a ratio of {ratio:.2}",
            size(plain),
            size(packed)
        )
    })
}

pub fn overview(status: &Status, colour: bool, all_drives: bool) -> String {
    let paint = |code: &str, text: String| {
        if colour {
            format!("\x1b[{code}m{text}\x1b[0m")
        } else {
            text
        }
    };
    let shapes = status.shapes.iter().map(|shape| {
        let blocks = (shape.block_size != status.block_size)
            .then(|| format!(" in blocks of {}", size(shape.block_size)));
        format!(
            "{} {}+{}{} ({})",
            shape.code,
            shape.data,
            shape.parity,
            blocks.unwrap_or_default(),
            text::count(shape.stripes, "stripe")
        )
    });
    let name = (!status.name.is_empty()).then(|| format!("called {}, ", status.name));
    let place = status
        .mountpoint
        .as_ref()
        .map(|at| format!("mounted at {at}"));
    let mut lines = vec![
        format!(
            "Pool {}, {}{}{}",
            status.pool,
            name.unwrap_or_default(),
            if status.encrypted { "encrypted, " } else { "" },
            place.unwrap_or("not mounted".to_owned())
        ),
        format!(
            "{} used, {} available; {}",
            size(status.used_bytes),
            size(status.available_bytes),
            text::list(shapes)
        ),
        String::new(),
        format!("{:>64}", "errors"),
        "slot  role     state             used        free  read  write  checksum  repaired  path"
            .to_owned(),
    ];
    let disks = status.disks.iter().chain(&status.leaving);
    lines.extend(disks.map(|disk| disk_line(disk, &paint)));
    lines.extend(status.spares.iter().map(|spare| spare_line(spare, &paint)));
    lines.extend(status.fast.iter().map(|fast| fast_line(fast, &paint)));
    lines.push(String::new());
    lines.extend(drive_lines(status, all_drives));
    lines.extend(compression_line(status));
    lines.extend(whole_files_line(status));
    lines.extend(status.fast.iter().map(|it| fast_outlook(it).to_owned()));
    lines.extend(status.caveats());
    lines.extend((status.snapshots > 0).then(|| {
        format!(
            "Snapshots: {}, which alone keep {}{}",
            status.snapshots,
            size(status.snapshot_bytes),
            if status.has_shrunk() {
                " before compression"
            } else {
                ""
            }
        )
    }));
    lines.extend(
        status
            .receiving
            .iter()
            .map(|name| format!("Receiving: a part of the snapshot {name} has arrived")),
    );
    lines.extend(status.healing.iter().map(healing_line));
    lines.extend(status.awaited.iter().map(awaited_line));
    lines.extend(
        status
            .jobs
            .iter()
            .map(|running| format!("Running {}", job(running))),
    );
    lines.push(
        status
            .last_scrub
            .map_or("Last scrub: never".to_owned(), |scrub| {
                let ago = ago(scrub.finished);
                format!(
                    "Last scrub: {ago} ago, {}{} repaired, {} not repaired",
                    scrub
                        .percent
                        .map_or(String::new(), |it| format!("of {it}% of the pool, ")),
                    scrub.repaired,
                    scrub.unrepaired
                )
            }),
    );
    lines.push(format!(
        "Repair by transfer has saved {} of reads.",
        size(status.saved_bytes)
    ));
    lines.extend(
        status
            .warnings
            .iter()
            .map(|warning| paint(YELLOW, format!("Warning: {warning}"))),
    );
    let colour = match status.state {
        PoolState::Healthy => GREEN,
        PoolState::Degraded => YELLOW,
        PoolState::Damaged => RED,
    };
    lines.extend([String::new(), paint(colour, status.verdict())]);
    lines.extend(
        status
            .groupings
            .iter()
            .filter(|_| status.state != PoolState::Damaged)
            .map(grouping_line),
    );
    lines.extend(
        status
            .file
            .iter()
            .map(|it| format!("The file {}.", it.in_words())),
    );
    lines.extend(next_step(status).map(|step| format!("Next: {step}")));
    lines.join("\n")
}
