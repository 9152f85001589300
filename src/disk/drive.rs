//! What tells a person which drive to pull. All of it is what the kernel and udev have in memory.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::ioctl::{self, Getter, opcode};

use crate::format::rows::Drive;
use crate::text;

const LONGEST: usize = 256;

fn as_text(bytes: &[u8]) -> Option<String> {
    let bytes = bytes.split(|&byte| byte == 0).next()?.trim_ascii();
    (!bytes.is_empty()).then(|| text::name(&bytes[..bytes.len().min(LONGEST)]))
}

/// A property in udev's record of a device.
fn property(record: &[u8], name: &str) -> Option<String> {
    let (prefix, mut lines) = (format!("E:{name}="), record.split(|&byte| byte == b'\n'));
    as_text(lines.find_map(|line| line.strip_prefix(prefix.as_bytes()))?)
}

/// The model and the serial number of the drive at `sysfs`, of which udev has that `record`.
fn model_and_serial(sysfs: &Path, record: &[u8]) -> (Option<String>, Option<String>) {
    let read = |file: &str, skip: usize| as_text(fs::read(sysfs.join(file)).ok()?.get(skip..)?);
    // The kernel cuts the model of a SATA drive to 16 letters.
    let model = property(record, "ID_MODEL")
        .or_else(|| read("device/model", 0))
        .or_else(|| Some(format!("image {}", read("loop/backing_file", 0)?)));
    let serial = property(record, "ID_SERIAL_SHORT")
        .or_else(|| read("device/serial", 0))
        .or_else(|| read("serial", 0))
        .or_else(|| read("device/vpd_pg80", 4));
    (model, serial)
}

/// From Linux 6.9 on, and not for every filesystem.
fn uuid_of(dir: &Path) -> Option<String> {
    /// A length, and so many bytes.
    type Answer = [u8; 17];
    const GETFSUUID: ioctl::Opcode = opcode::read::<Answer>(0x15, 0);
    // SAFETY: this request writes a `struct fsuuid2`, which is those 17 bytes.
    let answer = unsafe {
        ioctl::ioctl(
            fs::File::open(dir).ok()?,
            Getter::<GETFSUUID, Answer>::new(),
        )
    };
    let [16, bytes @ ..] = answer.ok()? else {
        return None;
    };
    (bytes != [0; 16]).then(|| uuid::Uuid::from_bytes(bytes).to_string())
}

/// Of a directory that is mounted from `source`. `block` is the number of its device, and its whole drive in sysfs.
pub fn describe(
    dir: &Path,
    source: &str,
    host: Option<&str>,
    block: Option<(String, PathBuf)>,
) -> Drive {
    let mut drive = Drive {
        device: as_text(source.replace("\\040", " ").as_bytes()),
        host: host.and_then(|it| as_text(it.as_bytes())),
        ..Drive::default()
    };
    if let Some((number, sysfs)) = block {
        let record = |number: &str| {
            fs::read(format!("/run/udev/data/b{}", number.trim())).unwrap_or_default()
        };
        let whole = fs::read_to_string(sysfs.join("dev")).unwrap_or_default();
        (drive.model, drive.serial) = model_and_serial(&sysfs, &record(&whole));
        drive.uuid = property(&record(&number), "ID_FS_UUID").or_else(|| uuid_of(dir));
    }
    drive
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn udev_is_asked_first_and_then_the_kernel() {
        let sysfs = tempfile::tempdir().unwrap();
        let found = |record: &[u8]| {
            let (model, serial) = model_and_serial(sysfs.path(), record);
            [model, serial].map(Option::unwrap_or_default)
        };
        assert_eq!(found(b""), ["", ""]);
        fs::create_dir(sysfs.path().join("device")).unwrap();
        fs::write(sysfs.path().join("device/model"), "ST20000NM007D-3D\n").unwrap();
        fs::write(
            sysfs.path().join("device/vpd_pg80"),
            b"\0\x80\0\x0c    ZVT1\x1bB2",
        )
        .unwrap();
        assert_eq!(
            found(b"E:ID_MODEL_ENC=x\n"),
            ["ST20000NM007D-3D", "ZVT1\\x1bB2"]
        );
        let record = b"S:disk/x\nE:ID_MODEL=ST20000NM007D-3DJ103\nE:ID_SERIAL_SHORT=ZVT1AB2\n";
        assert_eq!(found(record), ["ST20000NM007D-3DJ103", "ZVT1AB2"]);
    }
}
