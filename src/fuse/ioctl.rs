//! The four `ioctl`s through which the kernel gets and sets the flags of `chattr`.

use rustix::fs::IFlags;
use rustix::io::Errno;
use rustix::ioctl::opcode;

use crate::error::Result;

/// `struct fsxattr`: flags, extent size, extent count, project, and 12 bytes more.
type Extended = [u8; 28];

const GET: u32 = opcode::read::<libc::c_long>(b'f', 1);
const SET: u32 = opcode::write::<libc::c_long>(b'f', 2);
const GET_EXTENDED: u32 = opcode::read::<Extended>(b'X', 31);
const SET_EXTENDED: u32 = opcode::write::<Extended>(b'X', 32);

/// Each flag, and its bit in `struct fsxattr`.
const EXTENDED_BITS: [(IFlags, u32); 4] = [
    (IFlags::IMMUTABLE, 0x08),
    (IFlags::APPEND, 0x10),
    (IFlags::NOATIME, 0x40),
    (IFlags::NODUMP, 0x80),
];

pub enum Ioctl {
    /// With what makes the answer.
    GetFlags(fn(IFlags) -> Vec<u8>),
    SetFlags(IFlags),
}

fn to_extended(flags: IFlags) -> Vec<u8> {
    let set = EXTENDED_BITS.iter().filter(|(it, _)| flags.contains(*it));
    let mut answer = set.map(|(_, bit)| bit).sum::<u32>().to_ne_bytes().to_vec();
    answer.resize(size_of::<Extended>(), 0);
    answer
}

pub fn parse(command: u32, input: &[u8]) -> Result<Ioctl> {
    let bits = || input.first_chunk().copied().map(u32::from_ne_bytes);
    Ok(match (command, bits()) {
        (GET, _) => Ioctl::GetFlags(|flags| flags.bits().to_ne_bytes().to_vec()),
        (GET_EXTENDED, _) => Ioctl::GetFlags(to_extended),
        (SET, Some(bits)) => Ioctl::SetFlags(IFlags::from_bits_retain(bits)),
        (SET_EXTENDED, Some(bits)) => {
            let set = EXTENDED_BITS.iter().filter(|(_, bit)| bits & bit != 0);
            let flags = set.map(|(flag, _)| *flag).collect();
            // It asks for more than flags of ours, such as a project.
            if to_extended(flags) != input {
                return Err(Errno::OPNOTSUPP.into());
            }
            Ioctl::SetFlags(flags)
        }
        _ => return Err(Errno::NOTTY.into()),
    })
}
