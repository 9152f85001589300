//! `regenfs mount`.

use std::cell::OnceCell;
use std::io::{self, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::{guard, logging};
use crate::control::found::{self, Found};
use crate::control::keyring::Keyring;
use crate::control::protocol::{self, Answer};
use crate::control::search::Sighting;
use crate::control::{life_cycle, remount, search};
use crate::daemon::dirs::{Dirs, spelled_out};
use crate::daemon::options::MountOptions;
use crate::daemon::process::{self, Inherited};
use crate::daemon::{inspection, paths};
use crate::reasons::Notice;

const EXIT_LIMIT: Duration = Duration::from_secs(5);
const OPTIONS: &str = "\
Options for -o:
  ro                 write to no disk
  salvage            the same, with any number of disks, down to one; what
                     they cannot supply gives an I/O error
  allow_other        let other users in; permissions apply as usual
  allow_suid         let setuid programs work; the default is nosuid
  allow_dev          let device nodes work; the default is nodev
  allow_idmap        with allow_other, let idmapped mounts be made of it
  noexec, nosymfollow, context=LABEL
                     as for any filesystem
  sync               make every change durable before it returns
  dirsync            the same for every change other than a write
  writeback_cache    let the kernel gather small writes, which is faster; they
                     are then saved up to 30 s later, a full pool shows only at
                     fsync or close, and a rollback and `regenfs receive` are
                     refused
  remount            change the options of a mounted pool, as in remount,ro
  takeover           mount although another host or container has the pool mounted
  force_newer        go on although most disks have gone back to an older state
  wait=SECONDS       wait this long for late disks [default: 0; from fstab, 30]
  alert=PROGRAM      run it on each change of health, with REGENFS_STATE,
                     REGENFS_MESSAGE and more in its environment; `regenfs set`
                     adds further events, and `regenfs test-alert` tries it
  keyfile=FILE       the passphrase of an encrypted pool; without it, systemd's
                     credential regenfs.NAME is used, or you are asked
  memory=SIZE        what the daemon may use [default: 512M; at least 128M]
  fsname=NAME        the source that findmnt and df show

Example:
  regenfs mount -o allow_other tank /mnt/pool
  regenfs mount -o allow_other /mnt/disk{1..6} /mnt/pool

The same in /etc/fstab, by name, or with a pattern or with paths between colons:
  tank                    /mnt/pool  regenfs  allow_other,nofail  0 0
  regenfs:/mnt/disk[1-6]  /mnt/pool  regenfs  allow_other,nofail  0 0";

#[derive(clap::Args)]
#[command(after_help = OPTIONS)]
pub struct Args {
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    /// Mount options, separated by commas
    #[arg(short = 'o', value_name = "OPTIONS")]
    options: Vec<String>,
    /// Go on without asking
    #[arg(long, short)]
    yes: bool,
    /// The pool's name, or its directories in any order; some may be empty or absent
    #[arg(value_name = "NAME | DIR", required = true)]
    dirs: Vec<PathBuf>,
    /// An existing directory outside the disks
    mountpoint: PathBuf,
}

/// What a daemon is started with.
#[derive(clap::Args)]
pub struct Launch {
    #[arg(short = 'o')]
    pub options: Vec<String>,
    /// The one directory is a source, as in fstab
    #[arg(long)]
    pub source: bool,
    #[arg(required = true)]
    pub dirs: Vec<PathBuf>,
    pub mountpoint: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let options = MountOptions::parse(&args.options)?;
    if options.remount {
        return remount::run(&args.mountpoint, &options);
    }
    let launch = Launch {
        options: args.options,
        source: false,
        dirs: args.dirs,
        mountpoint: args.mountpoint,
    };
    if !args.yes
        && guard::can_ask()
        && let Some(notice) = launch.doubt()
    {
        guard::ask(&notice.to_string())?;
    }
    if args.foreground {
        logging::to_stderr();
        // The warnings are in the log.
        launch.serve(drop)
    } else {
        launch.start_daemon()
    }
}

impl Launch {
    /// The name of the pool, if that is how it was given.
    pub fn name(&self) -> Option<&str> {
        search::as_name(self.dirs[0].as_os_str()).filter(|_| self.dirs.len() == 1)
    }

    /// The directories, and how much of `wait` is left for them. A search may leave a `doubt`.
    fn dirs(
        &self,
        mountpoint: &Path,
        wait: Duration,
        keyring: &Keyring,
        doubt: &OnceCell<Notice>,
    ) -> Result<(Dirs, Duration)> {
        if let Some(name) = self.name() {
            let Sighting {
                mut dirs, strays, ..
            } = search::named(name, wait, keyring)?;
            if !strays.is_empty() && !MountOptions::parse(&self.options)?.read_only {
                doubt.get_or_init(|| Notice::FoundElsewhere(strays));
            }
            dirs.retain(|dir| !dir.starts_with(mountpoint) || !found::members(dir).is_empty());
            return Ok((Dirs::Exact(dirs), Duration::ZERO));
        }
        match self.source {
            true => Ok((Dirs::of_source(self.dirs[0].as_os_str())?, wait)),
            false => Ok((Dirs::Exact(spelled_out(&self.dirs, mountpoint)), wait)),
        }
    }

    /// Whatever keeps this from finding out is left for the mount to name.
    fn doubt(&self) -> Option<Notice> {
        let (mountpoint, doubt) = (paths::resolve(&self.mountpoint).ok()?, OnceCell::new());
        let (dirs, _) = self
            .dirs(&mountpoint, Duration::ZERO, &Keyring::default(), &doubt)
            .ok()?;
        let pool = Found::in_dirs(dirs.list(&mountpoint).ok()?)
            .ok()?
            .salvage(None)
            .ok()?;
        inspection::covered_slot(&pool, &mountpoint)
            .filter(|_| found::members(&mountpoint).is_empty())
            .or(doubt.into_inner())
    }

    fn serve(self, ready: impl FnOnce(Vec<String>)) -> Result<()> {
        let mut options = MountOptions::parse(&self.options)?;
        if self.source || self.name().is_some() {
            // This is how `mount -a` knows that a line is mounted.
            options
                .fsname
                .get_or_insert(self.dirs[0].to_string_lossy().into_owned());
        }
        let doubt = OnceCell::new();
        let ready = |mut warnings: Vec<String>| {
            warnings.extend(
                doubt
                    .get()
                    .inspect(|it| log::warn!("{it}"))
                    .map(Notice::to_string),
            );
            ready(warnings)
        };
        life_cycle::run(
            |at, keyring| self.dirs(at, options.wait, keyring, &doubt),
            &self.mountpoint,
            &options,
            ready,
        )
    }

    /// Starts this program again in the background, and waits until it has mounted the pool.
    pub fn start_daemon(self) -> Result<()> {
        process::expect_children();
        let program = std::env::current_exe().context("cannot find the regenfs program")?;
        let mut child = Command::new(program)
            .arg("daemon")
            .args(self.source.then_some("--source"))
            .args(self.options.iter().map(|list| format!("-o={list}")))
            .arg("--")
            .args(&self.dirs)
            .arg(&self.mountpoint)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .context("cannot start the daemon")?;
        let mut from_daemon = BufReader::new(child.stdout.take().expect("it is piped"));
        match protocol::receive::<Answer<Vec<String>>>(&mut from_daemon, u64::MAX) {
            Ok(Ok(warnings)) => warnings
                .iter()
                .for_each(|warning| eprintln!("warning: {warning}")),
            Ok(Err(message)) => {
                // A hung disk can keep it from ending, and must not block a boot.
                let began = Instant::now();
                while child.try_wait()?.is_none() && began.elapsed() < EXIT_LIMIT {
                    std::thread::sleep(Duration::from_millis(5));
                }
                bail!(message)
            }
            // At the prompt for a passphrase.
            Err(_) if child.wait()?.signal() == Some(libc::SIGINT) => {
                bail!("interrupted; nothing was mounted")
            }
            Err(_) => bail!(
                "the daemon ended with {}; mount with --foreground to see why",
                child.wait()?
            ),
        }
        Ok(())
    }

    pub fn be_daemon(self) -> Result<()> {
        // They stay open for now, as a directory may be named through one.
        let inherited = Inherited::note();
        logging::to_syslog();
        // Nobody may be listening any more, and then there is nobody to tell.
        let tell = |answer: Answer<Vec<String>>| drop(protocol::send(io::stdout(), &answer));
        // Until the pool is mounted, Ctrl-C ends the daemon along with its parent.
        let ready = |warnings| {
            inherited.detach();
            tell(Ok(warnings));
            let _ = rustix::stdio::dup2_stdout(io::stderr());
        };
        self.serve(ready).inspect_err(|error| {
            log::error!("{error:#}");
            tell(Err(format!("{error:#}")));
        })
    }
}
