//! What the kernel, mount(8) and other processes of a Linux system expect of a pool.

mod daemon;
mod durability;
mod nesting;
mod options;
mod sockets;

use std::ffi::OsString;
use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::support::{Pool, Ran, program};

/// `regenfs ARGS`, run by the words of `wrapper`. The limit only keeps a failure from hanging.
fn bounded(wrapper: &[&str], args: &[&str]) -> Command {
    let mut command = Command::new("timeout");
    command.args(["--signal=KILL", "100"]).args(wrapper);
    command.arg(program()).args(args);
    command
}

/// Mounts in the background. The scratch directory unmounts it in the end.
fn mount_by(wrapper: &[&str], pool: &Pool, options: &str) -> Ran {
    let mut command = bounded(wrapper, &["mount", "-o", options]);
    Ran::of(command.args(&pool.disks).arg(&pool.mountpoint))
}

fn unmounted_pool() -> Pool {
    let mut pool = Pool::new(3, "");
    pool.unmount();
    pool
}

/// The `stat` lines of the threads that a signal has not stopped yet.
fn unstopped_threads(process: &Child) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let stats = threads.flat_map(|thread| fs::read_to_string(thread?.path().join("stat")));
    stats.filter(|stat| !stat.contains(") T ")).collect()
}

/// A child process that ends with the test.
struct Helper(Child);

impl Helper {
    /// Runs a Python script, and returns once that has printed a line.
    fn python(script: &str, argument: impl Into<OsString>) -> Helper {
        let mut command = Command::new("python3");
        command.args(["-uc", script]).arg(argument.into());
        let child = command.stdin(Stdio::null()).stdout(Stdio::piped());
        let mut helper = Helper(child.spawn().unwrap());
        let mut lines = BufReader::new(helper.0.stdout.take().unwrap()).lines();
        lines.next().expect("the script failed").unwrap();
        helper
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
