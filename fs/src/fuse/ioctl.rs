//! The ioctls of `chattr` and `lsattr`. The kernel has checked the caller's rights before it passes them on.

use bytes::Bytes;
use casfs_protocol::Inode;

use super::Adapter;
use crate::Error;
use crate::flags::Flags;

/// The size of a `struct fsxattr`, which begins with the flags, and has the project's id as its fourth number.
const EXTENDED_BYTES: usize = 28;
const GET: u32 = libc::FS_IOC_GETFLAGS as u32;
const SET: u32 = libc::FS_IOC_SETFLAGS as u32;
const GET_EXTENDED: u32 = rustix::ioctl::opcode::read::<[u8; EXTENDED_BYTES]>(b'X', 31) as u32;
const SET_EXTENDED: u32 = rustix::ioctl::opcode::write::<[u8; EXTENDED_BYTES]>(b'X', 32) as u32;
/// Each flag, and its bit in a `struct fsxattr`.
const EXTENDED_BITS: [(Flags, u32); 4] =
    [(Flags::IMMUTABLE, 0x8), (Flags::APPEND_ONLY, 0x10), (Flags::NO_ATIME, 0x40), (Flags::NO_DUMP, 0x80)];

pub(super) enum Ioctl {
    Get {
        is_extended: bool,
    },
    /// `None` if it asks for something that there is no flag for.
    Set(Option<Flags>),
}

impl Ioctl {
    /// `None` for any other ioctl. That includes those for 32-bit programs, which the kernel either translates, or
    /// passes on unchecked.
    pub(super) fn parse(command: u32, input: &[u8]) -> Option<Self> {
        let first = input.split_first_chunk().map(|(bits, rest)| (u32::from_ne_bytes(*bits), rest));
        Some(match command {
            GET | GET_EXTENDED => Self::Get { is_extended: command == GET_EXTENDED },
            SET => Self::Set(Flags::new(first?.0).ok()),
            SET_EXTENDED => {
                let (bits, rest) = first?;
                let set = || EXTENDED_BITS.iter().filter(|(_, bit)| bits & bit != 0);
                let is_known =
                    set().map(|(_, bit)| bit).sum::<u32>() == bits && rest.iter().all(|&byte| byte == 0);
                Self::Set(Flags::new(set().map(|(flag, _)| flag.bits()).sum()).ok().filter(|_| is_known))
            }
            _ => return None,
        })
    }

    /// Returns the `output_bytes` that go to the caller.
    pub(super) async fn run(self, fs: &Adapter, inode: Inode, output_bytes: u32) -> Result<Bytes, Error> {
        match self {
            Self::Get { is_extended } => {
                let bits = Flags::of(&fs.volume.peek(inode).await?).bits();
                let extended =
                    EXTENDED_BITS.iter().filter(|(flag, _)| bits & flag.bits() != 0).map(|(_, bit)| bit);
                let mut output = if is_extended { extended.sum() } else { bits }.to_ne_bytes().to_vec();
                output.resize(EXTENDED_BYTES.min(output_bytes as usize), 0);
                Ok(output.into())
            }
            Self::Set(flags) => {
                let flags = flags.ok_or(casfs_protocol::namespace::Refusal::Unsupported)?;
                fs.volume.set_flags(inode, flags).await.map(|()| Bytes::new())
            }
        }
    }
}
