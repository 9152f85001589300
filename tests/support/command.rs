//! Running a program, and asserting on how it ended.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::FromRawFd;
use std::process::{Command, Stdio};
use std::ptr::{null, null_mut};

#[derive(Debug)]
pub struct Ran {
    pub command: String,
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ran {
    pub fn of(command: &mut Command) -> Ran {
        let output = command
            .stdin(Stdio::null())
            .output()
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Ran {
            command: format!("{command:?}"),
            code: output.status.code(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }

    /// Asserts the exit code, and returns standard output.
    #[track_caller]
    pub fn exits(self, code: i32) -> String {
        assert_eq!(
            self.code,
            Some(code),
            "{}\n{}{}",
            self.command,
            self.out,
            self.err
        );
        self.out
    }

    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0)
    }

    /// Asserts an error whose message contains `cause`.
    #[track_caller]
    pub fn refused(self, cause: &str) {
        assert!(self.err.contains(cause), "no {cause:?} in {self:#?}");
        self.exits(2);
    }
}

pub fn run(program: &str, args: &[&dyn AsRef<OsStr>]) -> Ran {
    Ran::of(Command::new(program).args(args.iter().map(|arg| arg.as_ref())))
}

/// Runs a command on a terminal at which `typed` is typed. Both `out` and `err` are what the screen shows.
pub fn on_a_terminal(command: &mut Command, typed: &str) -> Ran {
    let (mut screen, mut terminal) = (0, 0);
    // SAFETY: the two pointers are valid, and the descriptors that come back are ours alone.
    let (mut screen, terminal) = unsafe {
        assert_eq!(
            libc::openpty(&mut screen, &mut terminal, null_mut(), null(), null()),
            0
        );
        (File::from_raw_fd(screen), File::from_raw_fd(terminal))
    };
    screen.write_all(typed.as_bytes()).unwrap();
    let end = || terminal.try_clone().unwrap();
    let code = command
        .stdin(end())
        .stdout(end())
        .stderr(end())
        .status()
        .unwrap()
        .code();
    (&terminal).write_all(b"\0").unwrap();
    let (mut shown, mut chunk) = (Vec::new(), [0; 4096]);
    while !shown.ends_with(b"\0") {
        let count = screen.read(&mut chunk).unwrap();
        shown.extend(&chunk[..count]);
    }
    let shown = String::from_utf8_lossy(&shown).into_owned();
    Ran {
        command: format!("{command:?}"),
        code,
        out: shown.clone(),
        err: shown,
    }
}

/// The program under test: `REGENFS_UNDER_TEST`, or else the one that cargo built.
pub fn program() -> String {
    std::env::var("REGENFS_UNDER_TEST").unwrap_or_else(|_| env!("CARGO_BIN_EXE_regenfs").into())
}

pub fn regenfs(args: &[&dyn AsRef<OsStr>]) -> Ran {
    run(&program(), args)
}
