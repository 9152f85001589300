//! A daemon's life: take the lock, open the pool, serve it, and save everything on the way out.

use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, mpsc};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Resource, Rlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::client::Client;
use super::dirs::Dirs;
use super::mounts::Mount;
use super::options::MountOptions;
use super::protocol::{Greeting, Request};
use super::server::Server;
use super::socket::Address;
use super::status::PoolState;
use super::{alert, paths};
use crate::disk::label;
use crate::fs::Fs;
use crate::fuse::{self, MAX_REQUEST};
use crate::ids::PoolId;
use crate::meta::head::Owner;
use crate::pool::{self, Options, Pool};
use crate::text;

const RETRY: Duration = Duration::from_millis(20);
/// How long the last daemon may take to notice that it was unmounted.
const HANDOVER: Duration = Duration::from_secs(2);

enum End {
    Unmounted,
    Signal,
}

fn this_host() -> Owner {
    let host_name = rustix::system::uname()
        .nodename()
        .to_string_lossy()
        .into_owned();
    let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
    Owner {
        host_id: xxhash_rust::xxh3::xxh3_64(&[host_name.as_bytes(), &machine].concat()),
        host_name,
        remote: false,
    }
}

/// Names the likely cause before the mount fails with a bare errno.
fn check_fuse() -> Result<()> {
    match std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")
    {
        Ok(_) => {}
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
            bail!(
                "/dev/fuse does not exist; run `modprobe fuse`, or in a container, pass the device in"
            )
        }
        Err(error) => bail!(
            "cannot open /dev/fuse: {error}; this user or container is not allowed to use FUSE"
        ),
    }
    let path = std::env::var_os("PATH").unwrap_or_default();
    if !rustix::process::geteuid().is_root()
        && !std::env::split_paths(&path).any(|dir| dir.join("fusermount3").exists())
    {
        bail!("fusermount3 is not installed; install the fuse3 package, or mount as root");
    }
    Ok(())
}

/// Takes the pool's lock. A daemon that is on its way out is waited for.
fn lock(id: PoolId) -> Result<UnixListener> {
    let mut began = Instant::now();
    loop {
        if let Some(listener) = Address::Pool(id).listen()? {
            return Ok(listener);
        }
        let patient = began.elapsed() < HANDOVER;
        match Client::of_pool(id)?
            .map(|mut daemon| (daemon.pid, daemon.ask::<Greeting>(&Request::Hello)))
        {
            Some((_, Ok(Greeting { closing: true, .. }))) => began = Instant::now(),
            _ if patient => {}
            Some((pid, Ok(Greeting { mountpoint, .. }))) => {
                bail!(
                    "the pool is already mounted at {mountpoint}, by process {pid}; use it there, or unmount it first"
                )
            }
            // It may have ended just now.
            _ => {
                return Address::Pool(id)
                    .listen()?
                    .context("the pool is already mounted, by another user; unmount it first");
            }
        }
        sleep(RETRY);
    }
}

/// Clears what a killed daemon left at `mountpoint`, and checks that it can be used.
fn clear(mountpoint: &Path) -> Result<()> {
    let name = text::path(mountpoint);
    while let Some(mount) = Mount::at(mountpoint)? {
        if Client::of_mount(&mount)?
            .is_some_and(|mut daemon| daemon.ask::<Greeting>(&Request::Hello).is_ok())
        {
            bail!("a pool is already mounted at {name}; unmount it, or choose another mount point");
        }
        mount.detach(true)?;
    }
    let is_member = |entry: std::fs::DirEntry| {
        entry
            .file_name()
            .to_str()
            .and_then(label::parse_root_name)
            .is_some()
    };
    match mountpoint.metadata() {
        Ok(_)
            if mountpoint
                .read_dir()
                .is_ok_and(|found| found.flatten().any(is_member)) =>
        {
            bail!("{name} is a disk of a pool; give the mount point last, after the disks")
        }
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => bail!("the mount point {name} is not a directory"),
        Err(error) => {
            bail!("cannot use the mount point {name}: {error}; it must be an existing directory")
        }
    }
}

/// By default glibc gives each thread a heap of its own. Each request thread takes
/// its turn at a checkpoint, and its heap would keep the 40 MiB or so that one needs.
///
/// This must come before any thread starts: glibc settles on its limit once, and early.
fn share_heaps() {
    #[cfg(target_env = "gnu")]
    for (setting, value) in [
        (libc::M_ARENA_MAX, 2),
        // So that each request thread's buffer stays a mapping that is mostly untouched.
        (libc::M_MMAP_THRESHOLD, 4 << 20),
        (libc::M_TRIM_THRESHOLD, 8 << 20),
    ] {
        // SAFETY: it takes no pointer, and the allocator locks its own state.
        unsafe { libc::mallopt(setting, value) };
    }
}

fn prepare_process() {
    // A thread that died alone would leave a mount that hangs. Recovery is the safe way on.
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}");
        std::process::abort();
    }));
    let most = rustix::process::getrlimit(Resource::Nofile).maximum;
    // The usual limit is enough for a dozen disks.
    let _ = rustix::process::setrlimit(
        Resource::Nofile,
        Rlimit {
            current: most,
            maximum: most,
        },
    );
    // The working directory would keep its disk from being unmounted.
    let _ = std::env::set_current_dir("/");
}

/// Serves the pool in `dirs` until it is unmounted. Once it is usable, calls
/// `ready` with what whoever mounted it should know.
pub fn run(
    dirs: &Dirs,
    mountpoint: &Path,
    options: &MountOptions,
    ready: impl FnOnce(Vec<String>),
) -> Result<()> {
    share_heaps();
    let mountpoint = paths::resolve(mountpoint)?;
    check_fuse()?;
    options.alert.as_deref().map_or(Ok(()), alert::check)?;
    let drives = dirs.gather(&mountpoint, options.wait)?;
    prepare_process();
    let id = pool::identify(&drives)?;
    let lock = Arc::new(lock(id)?);
    clear(&mountpoint)?;

    let (ends, end) = mpsc::channel();
    let (mut signals, sender) = (
        signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?,
        ends.clone(),
    );
    let pool_options = Options {
        read_only: options.read_only,
        takeover: options.takeover,
        host: this_host(),
        ..Options::default()
    };
    let pool = Pool::open(drives, id, pool_options)?;
    crate::spawn("signals", move || {
        signals
            .forever()
            .for_each(|_| drop(sender.send(End::Signal)))
    });
    let server = Server::new(Fs::new(pool.clone())?, mountpoint);
    let (mut threads, upkeep) = (pool.start_threads(), server.upkeep.clone());
    threads.push(crate::spawn("upkeep", move || upkeep.run()));
    server.serve(lock.clone());

    let served = serve(&server, options, (ends, end), ready);
    server.closing.store(true, SeqCst);
    // Before anything that may be slow, in case we are killed for it.
    let _ = server.fs.fsync();
    pool.stop();
    threads.into_iter().for_each(|thread| drop(thread.join()));
    let closed = server
        .fs
        .close()
        .context("the last changes could not be saved");
    // A thread that is stuck in a disk keeps the process, and would keep the lock.
    let (_, began) = (
        rustix::net::shutdown(&*lock, rustix::net::Shutdown::Both),
        Instant::now(),
    );
    while Arc::strong_count(&lock) > 1 && began.elapsed() < HANDOVER {
        sleep(Duration::from_millis(1));
    }
    drop(lock);
    server.announce_exit(
        &closed
            .as_ref()
            .copied()
            .map_err(|error| format!("{error:#}")),
    );
    log::info!("unmounted {}", text::path(&server.mountpoint));
    served.and(closed)
}

fn serve(
    server: &Arc<Server>,
    options: &MountOptions,
    (ends, end): (mpsc::Sender<End>, mpsc::Receiver<End>),
    ready: impl FnOnce(Vec<String>),
) -> Result<()> {
    let name = text::path(&server.mountpoint);
    let session = fuse::mount(
        server.fs.clone(),
        &server.mountpoint,
        &options.fuse_config(),
        false,
    );
    let (session, _connection) = session.with_context(|| format!("cannot mount at {name}"))?;
    let mount = Mount::require(&server.mountpoint)?;
    let began = Instant::now();
    let listener = loop {
        // The last mount with this device number may not have let go of the name yet.
        match Address::Device(mount.device).listen()? {
            Some(listener) => break Arc::new(listener),
            None if began.elapsed() > HANDOVER => {
                bail!("another process holds the control socket for {name}; `ss -xlp` shows which")
            }
            None => sleep(RETRY),
        }
    };
    let status = server.status()?;
    server.serve(listener.clone());
    crate::spawn("fuse", move || {
        session
            .run()
            .unwrap_or_else(|error| log::error!("the connection to the kernel failed: {error}"));
        drop(ends.send(End::Unmounted));
    });
    let (major, minor) = (
        rustix::fs::major(mount.device),
        rustix::fs::minor(mount.device),
    );
    // Larger reads are faster. Only root may ask for them.
    let _ = std::fs::write(
        format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"),
        (MAX_REQUEST >> 10).to_string(),
    );
    log::info!(
        "mounted pool {} at {name}: {}",
        status.pool,
        status.state.name()
    );
    let (watched, program) = (server.clone(), options.alert.clone());
    crate::spawn("alert", move || alert::watch(watched, program));
    let mut warnings = server.fs.pool.notes();
    warnings.extend((status.state != PoolState::Healthy).then(|| status.verdict()));
    ready(warnings);

    let mut detached = Ok(());
    if let Ok(End::Signal) = end.recv()
        && Mount::at(&mount.path)?.as_ref() == Some(&mount)
    {
        mount.write_back();
        detached = mount.detach(true);
    }
    rustix::net::shutdown(&*listener, rustix::net::Shutdown::Both)?;
    detached
}
