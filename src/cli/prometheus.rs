//! The status of pools in the Prometheus text format.

use std::collections::BTreeSet;
use std::path::PathBuf;

use crate::daemon::status::{DiskState, DiskStatus, PoolState, Status};
use crate::jobs::JobReport;
use crate::meter::{BOUNDS, Traffic};
use crate::text;

/// A sample's labels, other than the pool's, and its value.
type Sample = (String, u64);

fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', "\\\\").replace('"', "\\\"");
    format!(",{name}=\"{}\"", value.replace('\n', "\\n"))
}

fn labels_of(disk: &DiskStatus) -> String {
    label("slot", &disk.slot.to_string()) + &label("path", &disk.path)
}

/// Each name with its heading and its samples, which must stand together.
type Families = Vec<(String, Vec<String>)>;

fn lines_of<'a>(
    families: &'a mut Families,
    name: &str,
    kind: &str,
    help: &str,
) -> &'a mut Vec<String> {
    let known = families.iter().position(|it| it.0 == name);
    let heading = format!("# HELP regenfs_{name} {help}\n# TYPE regenfs_{name} {kind}");
    families.extend(known.is_none().then(|| (name.to_owned(), vec![heading])));
    let at = known.unwrap_or(families.len() - 1);
    &mut families[at].1
}

/// One pool's part.
struct Page<'a> {
    status: &'a Status,
    families: &'a mut Families,
}

impl Page<'_> {
    /// Names that end in `_total` are counters. Scripts count on each sample having the name of its
    /// family and a whole number, so the parts of a histogram are families of no type.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = Sample>) {
        let kind = match name.rsplit('_').next() {
            Some("total") => "counter",
            Some("bucket" | "count") => "untyped",
            _ => "gauge",
        };
        let pool = &self.status.pool;
        let line = |(labels, value)| format!("regenfs_{name}{{pool=\"{pool}\"{labels}}} {value}");
        lines_of(self.families, name, kind, help).extend(samples.into_iter().map(line));
    }

    /// Each is given with its labels.
    fn traffic(&mut self, prefix: &str, whose: &str, all: Vec<(String, Traffic)>) {
        let (mut buckets, mut counts, mut bytes) = (Vec::new(), Vec::new(), Vec::new());
        for (labels, (op, tally)) in all
            .iter()
            .flat_map(|(labels, it)| it.by_name().map(|it| (labels, it)))
        {
            let labels = format!("{labels}{}", label("op", op));
            let within = BOUNDS
                .map(|it| it.to_string())
                .into_iter()
                .zip(tally.within);
            let within = within.chain([("+Inf".to_owned(), tally.requests)]);
            buckets.extend(
                within.map(|(bound, count)| (format!("{labels}{}", label("le", &bound)), count)),
            );
            counts.push((labels.clone(), tally.requests));
            bytes.extend((op != "sync").then_some((labels, tally.bytes)));
        }
        for (name, help, samples) in [
            ("duration_seconds_bucket", "that took no longer", buckets),
            ("duration_seconds_count", "in all", counts),
            ("bytes_total", "in bytes", bytes),
        ] {
            self.family(
                &format!("{prefix}request_{name}"),
                &format!("Requests {whose} {help}."),
                samples,
            );
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Into<Option<u64>>) {
        self.family(name, help, value.into().map(|value| (String::new(), value)));
    }

    fn per_disk<S: IntoIterator<Item = Sample>>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl Fn(&DiskStatus) -> S,
    ) {
        let labelled = |disk: &DiskStatus| {
            let which = labels_of(disk);
            let samples = samples(disk).into_iter();
            samples.map(move |(labels, value)| (format!("{which}{labels}"), value))
        };
        self.family(name, help, self.status.disks.iter().flat_map(labelled));
    }

    fn per_job(&mut self, name: &str, help: &str, value: impl Fn(&JobReport) -> Option<u64>) {
        // Prometheus keeps the label `job` for itself.
        let sample = |job: &JobReport| Some((label("kind", job.kind.name()), value(job)?));
        self.family(name, help, self.status.jobs.iter().filter_map(sample));
    }

    fn pool(&mut self) {
        let status = self.status;
        let at = label("mountpoint", status.mountpoint.as_deref().unwrap_or(""));
        self.family(
            "mounted",
            "Whether the pool is mounted.",
            [(at, status.mountpoint.is_some().into())],
        );
        self.family(
            "info",
            "The pool's name.",
            [(label("name", &status.name), 1)],
        );
        let groups = status
            .groupings
            .iter()
            .map(|it| (label("kind", it.kind.name()), it.tolerates));
        self.family(
            "tolerates_groups",
            "Further losses of whole drives, hosts or groups survived.",
            groups,
        );
        self.traffic("", "of programs", vec![(String::new(), status.traffic)]);
        let states = [PoolState::Healthy, PoolState::Degraded, PoolState::Damaged];
        let is = |state: PoolState| (label("state", state.name()), (state == status.state).into());
        self.family("state", "1 for the pool's state.", states.map(is));
        let scrub = status.last_scrub;
        #[rustfmt::skip]
        let figures = [
            ("tolerates_disks", "Further disk losses survived.", Some(status.tolerates)),
            ("read_only", "Whether the pool refuses writes.", Some(status.read_only.is_some().into())),
            ("used_bytes", "Space in use, as df shows it.", Some(status.used_bytes)),
            ("uncompressed_bytes", "Space that would be in use without compression.", Some(status.uncompressed_bytes)),
            ("available_bytes", "Data that can still be written.", Some(status.available_bytes)),
            ("files", "Files, directories and links.", Some(status.files)),
            ("snapshots", "Snapshots.", Some(status.snapshots)),
            ("snapshot_bytes", "Space that only snapshots keep.", Some(status.snapshot_bytes)),
            ("unarranged_bytes", "Data that waits to be laid out.", Some(status.unarranged_bytes)),
            ("lost_stripes", "Stripes beyond repair.", Some(status.lost_stripes)),
            ("spares", "Spares that are present.", Some(status.spares.iter().filter(|it| it.free_bytes.is_some()).count() as u64)),
            ("fast_disk_up_to_date", "Whether the fast disk has all the metadata.", status.fast.as_ref().map(|it| it.up_to_date.into())),
            ("awaited_disks", "Disks that healing has retired.", Some(status.awaited.len() as u64)),
            ("warnings", "Warnings that status shows.", Some(status.warnings.len() as u64)),
            ("saved_bytes_total", "Reads that repair by transfer has saved.", Some(status.saved_bytes)),
            ("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.", Some(scrub.map_or(0, |it| it.finished))),
            ("last_scrub_repaired", "Faults that the last scrub repaired.", scrub.map(|it| it.repaired)),
            ("last_scrub_inconsistencies", "Places where the tables still disagreed.", scrub.map(|it| it.inconsistencies)),
            ("last_scrub_unrepaired", "Faults that the last scrub left.", scrub.map(|it| it.unrepaired)),
        ];
        for (name, help, value) in figures {
            self.single(name, help, value);
        }
    }

    fn disks(&mut self) {
        use DiskState::{Behind, Failed, Hung, Missing, Ok, ReadOnly, Rebuilding};
        let plain = |value: u64| Some((String::new(), value));
        self.per_disk("disk_state", "1 for the disk's state.", |disk| {
            [Ok, Missing, Hung, ReadOnly, Behind, Rebuilding, Failed]
                .map(|state| (label("state", state.name()), (state == disk.state).into()))
        });
        self.traffic(
            "disk_",
            "to the disk",
            self.status
                .disks
                .iter()
                .map(|it| (labels_of(it), it.traffic))
                .collect(),
        );
        self.per_disk(
            "disk_slow",
            "Whether it is far slower than the others.",
            |disk| plain(disk.slow.into()),
        );
        self.per_disk("disk_used_bytes", "Block files on the disk.", |disk| {
            plain(disk.used_bytes)
        });
        self.per_disk("disk_whole_bytes", "Whole files on the disk.", |disk| {
            plain(disk.whole_bytes)
        });
        self.per_disk("disk_free_bytes", "Free on its filesystem.", |disk| {
            disk.free_bytes.and_then(plain)
        });
        self.per_disk("disk_owed_bytes", "Still to catch up on.", |disk| {
            plain(disk.owed_bytes)
        });
        self.per_disk("disk_errors_total", "Errors, by kind.", |disk| {
            [
                ("read", disk.read_errors),
                ("write", disk.write_errors),
                ("checksum", disk.checksum_errors),
            ]
            .map(|(kind, count)| (label("kind", kind), count))
        });
        self.per_disk("disk_repaired_total", "Faults repaired.", |disk| {
            plain(disk.repaired)
        });
    }

    fn jobs(&mut self) {
        self.per_job("job_done_bytes", "Work done.", |job| Some(job.done_bytes));
        self.per_job("job_size_bytes", "Work in all.", |job| {
            Some(job.total_bytes)
        });
        self.per_job("job_left_seconds", "Time left.", |job| job.seconds_left);
        self.per_job("job_paused", "Whether it is paused.", |job| {
            Some(job.paused.into())
        });
        self.per_job("job_blocked", "Whether it cannot go on.", |job| {
            Some(job.blocked.is_some().into())
        });
    }
}

/// A mount whose daemon has not answered is given by its path.
pub fn page(pools: &[Result<Status, PathBuf>]) -> String {
    let mut families = Families::new();
    // Copies have the labels of their pool, and no series may appear twice.
    let (mut answered, mut seen) = (Vec::from_iter(pools.iter().flatten()), BTreeSet::new());
    answered.sort_by_key(|it| it.is_read_only_by_choice());
    for status in answered.into_iter().filter(|it| seen.insert(&it.pool)) {
        let mut page = Page {
            status,
            families: &mut families,
        };
        page.pool();
        page.disks();
        page.jobs();
    }
    let silent = pools.iter().filter_map(|it| it.as_ref().err());
    lines_of(
        &mut families,
        "silent",
        "gauge",
        "1 for a mount whose daemon does not answer.",
    )
    .extend(silent.map(|path| {
        format!(
            "regenfs_silent{{{}}} 1",
            &label("mountpoint", &text::path(path))[1..]
        )
    }));
    Vec::from_iter(families.into_iter().flat_map(|it| it.1)).join("\n")
}
