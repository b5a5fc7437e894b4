//! The capture as a file: its header, and who may open it.

use core::ffi::c_int;

use pcap_file::pcap::PcapHeader;
use pcap_file::{DataLink, Endianness};
use wire::Buffer;

use crate::config::{Location, Settings};
use crate::net::directory::Directory;
use crate::sys::errno::{EINVAL, ENOENT};
use crate::sys::status::Status;
use crate::sys::{Fd, OwnedFd, Result, fs};

const HEADER_LEN: usize = 24;

fn fields() -> PcapHeader {
    PcapHeader { snaplen: 1 << 18, datalink: DataLink::RAW, endianness: Endianness::native(), ..PcapHeader::default() }
}

pub fn header() -> Result<Buffer<HEADER_LEN>> {
    let mut bytes = [0; HEADER_LEN];
    fields().write_to(&mut bytes.as_mut_slice()).map_err(|_| EINVAL)?;
    Ok(Buffer::of(&bytes))
}

pub fn has_our_header(file: Fd) -> Result<bool> {
    let kind = |header: PcapHeader| (header.datalink, header.endianness, header.ts_resolution);
    Ok(PcapHeader::from_slice(file.read_at(&mut [0; HEADER_LEN], 0)?)
        .is_ok_and(|(_, found)| kind(found) == kind(fields())))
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
    let (network, parent) =
        (Directory::at(settings.directory).status(b".")?.ok_or(ENOENT)?, fs::parent_status(location.path)?);
    // The group that the file gets is known only once it is there, and still empty.
    let file = fs::create(location.path, flags, open_to_users(&network, network.group))?;
    let shared = parent.mode & libc::S_ISVTX == 0 || parent.identity == network.identity;
    let writers = if shared { parent.mode & 0o022 } else { 0 };
    if let Some(status) = file.status().ok().filter(|status| status.is_file() && status.size == 0) {
        let _ = file.set_mode((status.mode | writers | writers << 1) & open_to_users(&network, status.group));
    }
    Ok(file)
}
