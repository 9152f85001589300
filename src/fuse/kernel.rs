//! What is agreed with the kernel, and what is not asked of an older one.

use fuser::{InitFlags, KernelConfig, Version};

pub const MAX_REQUEST: u32 = 1 << 20;
/// Before this release, a file that was never opened through us can be evicted while
/// it is being read ahead. If our own allocation causes that, we wait for ourselves.
const SAFE_WITHOUT_OPEN: [u32; 3] = [6, 18, 3];
/// From this protocol on, the kernel checks who sets a file's flags.
const CHECKS_FLAGS: Version = Version(7, 34);

#[derive(Clone, Copy, Default)]
pub struct Kernel {
    pub skips_open: bool,
    pub skips_opendir: bool,
    pub checks_flags: bool,
    pub caches_writes: bool,
}

fn is_safe_without_open(release: &str) -> bool {
    let numbers = release.split(|it: char| !it.is_ascii_digit());
    let numbers = numbers.map_while(|number| number.parse::<u32>().ok());
    numbers.ge(SAFE_WITHOUT_OPEN)
}

pub fn negotiate(config: &mut KernelConfig, optional: InitFlags) -> Kernel {
    // A listing reads each inode anyway, so it always carries the attributes. With
    // `READDIRPLUS_AUTO`, `find`, `du` and `rsync` would ask again for almost every name.
    //
    // With `ASYNC_DIO`, the kernel would end an asynchronous direct write without
    // the `fsync` that `O_SYNC` asks for, and could keep the old pages cached.
    let mut wanted = InitFlags::FUSE_EXPORT_SUPPORT
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
    wanted |= optional;
    // An older kernel refuses some of these, and works without.
    wanted
        .iter()
        .for_each(|capability| _ = config.add_capabilities(capability));
    _ = config.set_max_write(MAX_REQUEST);
    // Buffered reads queue with the writes of dirty pages, so a limit would let parked writes keep
    // them out. Past the threshold, the kernel only holds back what nobody waits for.
    _ = config.set_max_background(u16::MAX);
    _ = config.set_congestion_threshold(48);
    let offered = config.capabilities();
    let caches_writes = (offered & wanted).contains(InitFlags::FUSE_WRITEBACK_CACHE);
    Kernel {
        caches_writes,
        skips_open: !caches_writes
            && offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT)
            && is_safe_without_open(&rustix::system::uname().release().to_string_lossy()),
        skips_opendir: offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT),
        checks_flags: config.kernel_abi() >= CHECKS_FLAGS,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn releases_are_compared_by_their_numbers() {
        for release in ["6.18.3", "6.18.10-arch1-1", "6.19.0-rc4", "7.0"] {
            assert!(is_safe_without_open(release), "{release}");
        }
        for release in ["6.18.2-9-amd64", "6.18-rc7", "6.8.0-45", "4.18.0", ""] {
            assert!(!is_safe_without_open(release), "{release}");
        }
    }
}
