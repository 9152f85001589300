//! Who is asking.

#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    /// Its supplementary groups are looked up by this. 0 has none.
    pub pid: u32,
}

impl Caller {
    /// Whether the caller may keep the setgid bit on a file of group `gid`.
    pub fn speaks_for(&self, gid: u32) -> bool {
        let listed = || {
            let status = std::fs::read(format!("/proc/{}/status", self.pid)).ok()?;
            let status = String::from_utf8_lossy(&status);
            let groups = status
                .lines()
                .find_map(|line| line.strip_prefix("Groups:"))?;
            Some(
                groups
                    .split_whitespace()
                    .any(|group| group.parse() == Ok(gid)),
            )
        };
        self.uid == 0 || self.gid == gid || listed() == Some(true)
    }
}
