//! How a file of `/proc/net` is asked of the supervisor, whose crate has this file too.

/// An `ioctl` on no descriptor, whose result is a new one that holds the text.
pub const OPEN_PROC_NET: u32 = 0x5357_5202;

/// The argument: the file's name, filled up with zeros.
pub type Name = [u8; 16];
