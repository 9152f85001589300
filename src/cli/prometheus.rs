//! A pool's status in the Prometheus text format.

use crate::daemon::status::{DiskState, DiskStatus, PoolState, Status};
use crate::jobs::JobReport;

/// A sample's labels, other than the pool's, and its value.
type Sample = (String, u64);

fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', "\\\\").replace('"', "\\\"");
    format!(",{name}=\"{}\"", value.replace('\n', "\\n"))
}

struct Page<'a> {
    status: &'a Status,
    lines: Vec<String>,
}

impl Page<'_> {
    /// Names that end in `_total` are counters.
    fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = Sample>) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        self.lines.push(format!("# HELP regenfs_{name} {help}"));
        self.lines.push(format!("# TYPE regenfs_{name} {kind}"));
        let pool = &self.status.pool;
        let line = |(labels, value)| format!("regenfs_{name}{{pool=\"{pool}\"{labels}}} {value}");
        self.lines.extend(samples.into_iter().map(line));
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
            let which = label("slot", &disk.slot.to_string()) + &label("path", &disk.path);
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
        let states = [PoolState::Healthy, PoolState::Degraded, PoolState::Damaged];
        let is = |state: PoolState| (label("state", state.name()), (state == status.state).into());
        self.family("state", "1 for the pool's state.", states.map(is));
        let scrub = status.last_scrub;
        #[rustfmt::skip]
        let figures = [
            ("tolerates_disks", "Further disk losses survived.", Some(status.tolerates)),
            ("read_only", "Whether the pool refuses writes.", Some(status.read_only.is_some().into())),
            ("used_bytes", "Space in use, as df shows it.", Some(status.used_bytes)),
            ("available_bytes", "Data that can still be written.", Some(status.available_bytes)),
            ("files", "Files, directories and links.", Some(status.files)),
            ("snapshots", "Snapshots.", Some(status.snapshots)),
            ("snapshot_bytes", "Space that only snapshots keep.", Some(status.snapshot_bytes)),
            ("lost_stripes", "Stripes beyond repair.", Some(status.lost_stripes)),
            ("spares", "Spares that are present.", Some(status.spares.iter().filter(|it| it.free_bytes.is_some()).count() as u64)),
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
        self.per_disk("disk_used_bytes", "Block files on the disk.", |disk| {
            plain(disk.used_bytes)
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
        self.per_job("job_blocked", "Whether it cannot go on.", |job| {
            Some(job.blocked.is_some().into())
        });
    }
}

pub fn page(status: &Status) -> String {
    let lines = Vec::new();
    let mut page = Page { status, lines };
    page.pool();
    page.disks();
    page.jobs();
    page.lines.join("\n")
}
