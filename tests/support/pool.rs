//! A pool in a scratch directory, with its daemon as a child process.

use std::ffi::OsStr;
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::{LoopDevice, Ran, Scratch, eventually, program, run};

pub struct Pool {
    /// The directories that `mount` is given.
    pub disks: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    pub daemon: Option<Child>,
    /// Those of each further [`mount`](Self::mount).
    pub options: &'static str,
    /// The file that `mount` is given, if the options of `create` had `--encrypt`.
    pub key: Option<PathBuf>,
    /// What makes the pool, serves it and manages it.
    pub program: String,
    pub scratch: Scratch,
}

impl Pool {
    /// A mounted pool on plain directories, with small blocks. `options` are for `create`.
    pub fn new(disks: usize, options: &str) -> Pool {
        let scratch = Scratch::new();
        let disks = (0..disks)
            .map(|slot| scratch.dir(&format!("disk{slot}")))
            .collect();
        let small = if options.contains("--block-size") {
            ""
        } else {
            "--block-size 512K"
        };
        Pool::on(scratch, disks, &format!("{options} {small}"))
    }

    /// A mounted pool on loop devices of the given sizes in MiB.
    pub fn on_loop_disks(sizes: &[u64], options: &str) -> Pool {
        let scratch = Scratch::new();
        let disks = sizes
            .iter()
            .enumerate()
            .map(|(slot, &mib)| scratch.loop_disk(&format!("disk{slot}"), mib))
            .collect();
        Pool::on(scratch, disks, options)
    }

    pub fn on(scratch: Scratch, disks: Vec<PathBuf>, options: &str) -> Pool {
        Pool::of_program(program(), scratch, disks, options)
    }

    pub fn of_program(
        program: String,
        scratch: Scratch,
        disks: Vec<PathBuf>,
        options: &str,
    ) -> Pool {
        let key = options
            .contains("--encrypt")
            .then(|| scratch.path().join("key"));
        key.iter()
            .for_each(|it| fs::write(it, "the first passphrase\n").unwrap());
        let mut pool = Pool {
            key,
            program,
            mountpoint: scratch.dir("pool"),
            disks,
            daemon: None,
            options: "",
            scratch,
        };
        Ran::of(
            Command::new(&pool.program)
                .arg("create")
                .args(options.split_whitespace())
                .args(
                    pool.key
                        .iter()
                        .map(|it| format!("--key-file={}", it.display())),
                )
                .args(&pool.disks),
        )
        .ok();
        pool.mount();
        pool
    }

    pub fn mount(&mut self) {
        self.mount_with(self.options);
    }

    pub fn mount_with(&mut self, options: &str) {
        self.mount_under(&["env"], options);
    }

    /// Has the words of `wrapper` run the daemon, in the same process.
    pub fn mount_under(&mut self, wrapper: &[&str], options: &str) {
        let log = fs::File::options()
            .create(true)
            .append(true)
            .open(self.scratch.path().join("log"))
            .unwrap();
        let mut command = Command::new(wrapper[0]);
        command
            .args(&wrapper[1..])
            .arg(&self.program)
            .args(["mount", "--foreground", "-o", options])
            .args(
                self.key
                    .iter()
                    .map(|it| format!("-okeyfile={}", it.display())),
            )
            .args(&self.disks)
            .arg(&self.mountpoint);
        self.daemon = Some(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
        eventually("the pool is mounted", || {
            assert_eq!(
                self.daemon.as_mut().unwrap().try_wait().unwrap(),
                None,
                "the daemon ended"
            );
            self.scratch.mounts().contains(&self.mountpoint)
                && self.run("status", &[]).code != Some(2)
        });
    }

    pub fn unmount(&mut self) {
        // A child that another thread is starting holds copies of files that are closed here.
        eventually("the pool is not in use", || {
            let ran = self.run("unmount", &[]);
            let busy = ran.err.contains("is in use");
            if !busy {
                ran.ok();
            }
            !busy
        });
        assert!(self.daemon.take().unwrap().wait().unwrap().success());
    }

    /// Also empties every cache.
    pub fn remount(&mut self) {
        self.unmount();
        self.mount();
    }

    /// Kills the daemon, and leaves its dead mount.
    pub fn kill(&mut self) {
        let mut daemon = self.daemon.take().unwrap();
        daemon.kill().unwrap();
        daemon.wait().unwrap();
    }

    /// Runs `work` while the daemon stands still.
    pub fn paused<T>(&self, work: impl FnOnce() -> T) -> T {
        let daemon = Pid::from_child(self.daemon.as_ref().unwrap());
        kill_process(daemon, Signal::STOP).unwrap();
        let result = catch_unwind(AssertUnwindSafe(work));
        kill_process(daemon, Signal::CONT).unwrap();
        result.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// Runs `regenfs COMMAND MOUNTPOINT ARGS`.
    pub fn run(&self, command: &str, args: &[&dyn AsRef<OsStr>]) -> Ran {
        run(
            &self.program,
            &[&[&command as &dyn AsRef<OsStr>, &self.mountpoint], args].concat(),
        )
    }

    /// Runs a script in the pool's top directory. `$R` is regenfs, `$P` the pool, and `$S` its snapshots.
    pub fn sh(&self, script: &str) -> Ran {
        let mut bash = Command::new("bash");
        bash.args(["-eo", "pipefail", "-c", script])
            .current_dir(&self.mountpoint)
            .env("LC_ALL", "C");
        Ran::of(
            bash.env("R", &self.program)
                .env("P", &self.mountpoint)
                .env("S", self.path(".regenfs/snapshots")),
        )
    }

    /// What `locate` says of a file.
    pub fn ranges_of(&self, name: impl AsRef<Path>) -> Vec<Value> {
        let printed = run(&self.program, &[&"locate", &"--json", &self.path(name)]).ok();
        serde_json::from_str(&printed).unwrap()
    }

    /// A number from its status, once all is sealed.
    pub fn figure(&self, field: &str) -> u64 {
        self.sync();
        self.status()[field].as_u64().unwrap()
    }

    /// Replaces the loop device in `slot`, unmounted. Returns what the others have read for each byte that it had.
    pub fn rebuild_on_a_new_disk(&mut self, slot: usize, mib: u64) -> f64 {
        self.sync();
        let lost: u64 = self
            .block_files(slot)
            .iter()
            .map(|it| it.metadata().unwrap().len())
            .sum();
        LoopDevice::under(&self.disks.remove(slot)).unmount();
        let (helpers, new) = (
            Vec::from_iter(self.disks.iter().map(|it| LoopDevice::under(it))),
            self.scratch.loop_disk("new", mib),
        );
        let read = || helpers.iter().map(LoopDevice::read_bytes).sum::<u64>();
        let before = read();
        self.run("replace", &[&slot.to_string(), &new]).ok();
        self.disks.insert(slot, new);
        (read() - before) as f64 / lost as f64
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        let verdict = self.run("scrub", &[]).ok();
        assert!(
            verdict.contains(" 0 repaired, 0 not repaired") && !verdict.contains("disagree"),
            "{verdict}"
        );
    }

    pub fn sync(&self) {
        self.run("sync", &[]).ok();
    }

    pub fn status(&self) -> Value {
        let ran = self.run("status", &[&"--json"]);
        serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{ran:#?}"))
    }

    /// What `status` gives as the next step.
    pub fn advice(&self) -> String {
        let out = self.run("status", &[]).out;
        out.split_once("Next: ")
            .unwrap_or_default()
            .1
            .trim()
            .to_owned()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().id()
    }

    /// A number from one of the daemon's files in /proc.
    pub fn daemon_figure(&self, file: &str, label: &str) -> u64 {
        let pid = self.pid();
        let text = fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap();
        let rest = text.split_once(label).unwrap().1;
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn wait_until_healthy(&self) {
        eventually("the pool is healthy", || {
            // While no disk has the metadata, there is no report at all.
            let report = serde_json::from_str::<Value>(&self.run("status", &[&"--json"]).out);
            report.is_ok_and(|status| status["state"] == "healthy")
        });
    }

    #[track_caller]
    pub fn wait_for_fast_disk(&self, state: &str) {
        eventually(&format!("the fast disk is {state}"), || {
            self.status()["fast"]["state"] == state
        });
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// The pool's own subdirectory on a disk.
    pub fn root_of(&self, disk: usize) -> PathBuf {
        let entries = fs::read_dir(&self.disks[disk])
            .unwrap()
            .map(|entry| entry.unwrap().path());
        entries
            .into_iter()
            .find(|path| {
                path.file_name()
                    .unwrap()
                    .as_encoded_bytes()
                    .starts_with(b"regenfs-")
            })
            .unwrap()
    }

    pub fn block_files(&self, disk: usize) -> Vec<PathBuf> {
        let list = |dir: PathBuf| {
            fs::read_dir(dir)
                .unwrap()
                .map(|entry| entry.unwrap().path())
        };
        let mut files: Vec<_> = list(self.root_of(disk).join("blocks"))
            .flat_map(list)
            .collect();
        files.sort();
        files
    }

    /// Takes a plain directory away, and leaves an empty one as an unmounted disk would.
    pub fn pull(&self, disk: usize) {
        fs::rename(&self.disks[disk], self.disks[disk].with_extension("away")).unwrap();
        fs::create_dir(&self.disks[disk]).unwrap();
    }

    /// Undoes [`pull`](Self::pull). Fails if anything was made in the empty directory.
    pub fn plug(&self, disk: usize) {
        fs::rename(self.disks[disk].with_extension("away"), &self.disks[disk]).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.path().join("log")).unwrap_or_default()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The daemon's log:\n{}", self.log());
        }
        if self.daemon.is_some() {
            self.kill();
        }
    }
}
