//! The capture as a file: its header, and who may open it.

use core::ffi::c_int;

use wire::frame;

use crate::config::{Location, Settings};
use crate::net::directory::Directory;
use crate::sys::errno::ENOENT;
use crate::sys::status::Status;
use crate::sys::{Fd, OwnedFd, Result, fs};

pub fn has_our_header(file: Fd) -> Result<bool> {
    Ok(frame::suits(file.read_at(&mut [0; frame::FILE_HEADER_LEN], 0)?))
}

/// The bits of a file's mode that give access only to users of the network, if the file has this group.
fn open_to_users(network: &Status, group: u32) -> u32 {
    let may_write = |class: u32| network.mode >> class & 3 == 3;
    match may_write(0) {
        true => 0o666,
        false if may_write(3) && group == network.group => 0o660,
        false => 0o600,
    }
}

/// A new capture holds payloads, so it is closed to all who cannot use the network. Of the others, those who may write
/// in its directory may append, because daemons drop root; but a sticky directory, as `/tmp` is, gives no such right
/// unless it is the network's own.
pub fn create(settings: &Settings, location: &Location, flags: c_int) -> Result<OwnedFd> {
    let network = Directory::at(settings.directory).status(b".")?.ok_or(ENOENT)?;
    let parent = fs::parent_status(location.path)?;
    // The group that the file gets is known only once it is there, and still empty.
    let file = fs::create(location.path, flags, open_to_users(&network, network.group))?;
    let shared = parent.mode & libc::S_ISVTX == 0 || parent.identity == network.identity;
    let writers = if shared { parent.mode & 0o022 } else { 0 };
    if let Some(status) = file.status().ok().filter(|status| status.is_file() && status.size == 0) {
        let _ = file.set_mode((status.mode | writers | writers << 1) & open_to_users(&network, status.group));
    }
    Ok(file)
}
