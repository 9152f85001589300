//! A daemon's life: make way, open the pool, serve it, and save everything on the way out.

use std::path::Path;
use std::sync::{Arc, mpsc};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::mount::MountFlags;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::client::Client;
use super::found::{self, Found, HANDOVER};
use super::keyring::{Asking, Keyring};
use super::metrics;
use super::server::Server;
use super::socket::Address;
use crate::daemon::dirs::Dirs;
use crate::daemon::events::EventWatch;
use crate::daemon::mounts::Mount;
use crate::daemon::options::{CAUTIOUS, MountOptions};
use crate::daemon::status::PoolState;
use crate::daemon::{Daemon, Mounted, alert, inspection, paths, process};
use crate::format::superblock::Owner;
use crate::fuse::{self, MAX_REQUEST};
use crate::pool::{self, Options, standby};
use crate::replica::Access;
use crate::{buf, runtime, text};

const TICK: Duration = Duration::from_millis(100);

const MIGRATED: &str = "the pool has been migrated to format 2, which earlier releases refuse; \
    it does not heal by itself until `regenfs set` gives it a heal-after";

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
        host_id: crate::hash::xxh3_64(&[host_name.as_bytes(), &machine].concat()),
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

/// Clears what a killed daemon left at `mountpoint`, and checks that it can be used.
fn clear(mountpoint: &Path) -> Result<()> {
    let name = text::path(mountpoint);
    while let Some(mount) = Mount::at(mountpoint)? {
        if Client::of_mount(&mount)?.is_some() {
            bail!("a pool is already mounted at {name}; unmount it, or choose another mount point");
        }
        mount.detach(true)?;
    }
    match mountpoint.metadata() {
        Ok(_) if !found::members(mountpoint).is_empty() => {
            bail!("{name} is a disk of a pool; give the mount point last, after the disks")
        }
        Ok(found) if found.is_dir() => Ok(()),
        Ok(_) => bail!("the mount point {name} is not a directory"),
        Err(error) => {
            bail!("cannot use the mount point {name}: {error}; it must be an existing directory")
        }
    }
}

/// `dirs` gives the directories for a mount point, and how long to wait for them.
///
/// Serves the pool until it is unmounted. Once it is usable, calls
/// `ready` with what whoever mounted it should know.
pub fn run(
    dirs: impl FnOnce(&Path, &Keyring) -> Result<(Dirs, Duration)>,
    mountpoint: &Path,
    options: &MountOptions,
    ready: impl FnOnce(Vec<String>),
) -> Result<()> {
    process::prepare();
    let mountpoint = paths::resolve(mountpoint)?;
    check_fuse()?;
    options.alert.as_deref().map_or(Ok(()), alert::check)?;
    let keyring = Keyring::new(options.keyfile.clone(), Asking::TerminalOrAgent);
    let (dirs, wait) = dirs(&mountpoint, &keyring)?;
    let found = Found::on(dirs.gather(&mountpoint, wait)?)?;
    let key = keyring.unlock(&found)?;
    // The working directory would keep its disk from being unmounted.
    let _ = std::env::set_current_dir("/");

    let sockets = Vec::from_iter(found.listen(options.read_only)?.into_iter().map(Arc::new));
    clear(&mountpoint)?;
    paths::check_not_hidden(&mountpoint, &found.dirs())?;

    let (ends, end) = mpsc::channel();
    let (mut signals, sender) = (
        signal_hook::iterator::Signals::new([SIGTERM, SIGINT, SIGHUP])?,
        ends.clone(),
    );
    let access = Access {
        read_only: options.read_only,
        salvage: options.salvage,
        takeover: options.takeover,
        force_newer: options.force_newer,
        host: this_host(),
        key,
    };
    let mut running = Options::new(access);
    running.limits.memory = options.memory.unwrap_or(running.limits.memory);
    buf::set_limit(running.limits.memory.data_bytes());
    let pool = pool::open(found.backings, found.id, &running)?;
    runtime::spawn("signals", move || {
        signals
            .forever()
            .for_each(|_| drop(sender.send(End::Signal)))
    });
    let daemon = Daemon::new(pool, mountpoint)?;
    daemon
        .find_spares()
        .unwrap_or_else(|error| log::warn!("cannot look for spares: {error}"));
    daemon.log_former_members();
    let watch = EventWatch::new(daemon.fs().pool())?;
    daemon.start_threads();
    daemon.fs().set_dirsync(options.syncs_names());
    let server = Server::new(daemon.clone());
    sockets.iter().for_each(|it| server.serve(it.clone()));

    let served = serve((&daemon, &server, watch), options, (ends, end), ready);
    let closed = server.while_beating(|| daemon.close());
    let closed = closed.context("the last changes could not be saved");
    // A thread that is stuck in a disk keeps the process, and would keep the socket.
    let began = Instant::now();
    for socket in sockets {
        let _ = rustix::net::shutdown(&*socket, rustix::net::Shutdown::Both);
        while Arc::strong_count(&socket) > 1 && began.elapsed() < HANDOVER {
            sleep(Duration::from_millis(1));
        }
    }
    server.announce_exit(
        &closed
            .as_ref()
            .copied()
            .map_err(|error| format!("{error:#}")),
    );
    log::info!("unmounted {}", text::path(daemon.mountpoint()));
    let (pool, disks) = (daemon.fs().pool(), daemon.fs().pool().disks().all());
    let members = disks.iter().filter_map(|disk| disk.backing());
    if (members.chain(pool.monitor().backings())).any(|dir| dir.is_stalled()) {
        process::let_go_of_the_kernel()?;
    }
    served.and(closed)
}

fn serve(
    (daemon, server, watch): (&Arc<Daemon>, &Arc<Server>, EventWatch),
    options: &MountOptions,
    (ends, end): (mpsc::Sender<End>, mpsc::Receiver<End>),
    ready: impl FnOnce(Vec<String>),
) -> Result<()> {
    let name = text::path(daemon.mountpoint());
    let session = fuse::mount(
        daemon.fs().clone(),
        daemon.mountpoint(),
        &options.fuse_config(),
        options.capabilities(),
    );
    let (session, connection) = session.with_context(|| format!("cannot mount at {name}"))?;
    // Until the session runs, nothing here may ask the new mount anything.
    let mount = Mount::require(daemon.mountpoint())?;
    if options.nosymfollow {
        mount.set_flags(options.flags(CAUTIOUS) | MountFlags::BIND)?;
    }
    let connection = Arc::new(connection);
    daemon.set_mounted(Mounted {
        device: mount.device,
        options: options.clone(),
        connection: Arc::downgrade(&connection),
    });
    let for_anyone = Arc::new(Address::Metrics(mount.device).listen()?);
    metrics::serve(daemon.clone(), for_anyone.clone());
    let listener = Arc::new(Address::Device(mount.device).listen()?);
    server.serve(listener.clone());
    let status = found::note_original(daemon.status()?);
    runtime::spawn("fuse", move || {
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
    let (watched, program) = (daemon.clone(), options.alert.clone());
    runtime::spawn("alert", move || watch.run(&watched, program));
    let pool = daemon.fs().pool();
    let notices = pool
        .read(|view| standby::notices(pool, view))
        .unwrap_or_default();
    pool.logbook().note("mount", &format!("Mounted at {name}."));
    let covered = inspection::covered_slot(pool, daemon.mountpoint());
    let mut warnings = Vec::from_iter(notices.iter().chain(&covered).map(ToString::to_string));
    warnings.extend((status.state != PoolState::Healthy).then(|| status.verdict()));
    warnings.extend(status.caveats());
    warnings.extend(pool.has_migrated().then(|| MIGRATED.to_owned()));
    ready(warnings);

    // The session ends only after its last request, which may be a long deletion.
    let cause = loop {
        match end.recv_timeout(TICK) {
            Ok(cause) => break cause,
            Err(_) if connection.has_ended() => break End::Unmounted,
            Err(_) => {}
        }
    };
    let mut detached = Ok(());
    if let End::Signal = cause
        && mount.is_on_top()?
    {
        mount.write_back();
        detached = mount.detach(true);
    }
    rustix::net::shutdown(&*for_anyone, rustix::net::Shutdown::Both)?;
    rustix::net::shutdown(&*listener, rustix::net::Shutdown::Both)?;
    detached
}
