//! What a netlink request is answered with, before it is framed.

use netlink_packet_core::Emitable;

/// Messages, each with its type; or an errno.
pub type Answer = Result<Vec<(u16, Vec<u8>)>, i32>;

pub fn emit(kind: u16, message: &impl Emitable) -> (u16, Vec<u8>) {
    let mut bytes = vec![0; message.buffer_len()];
    message.emit(&mut bytes);
    (kind, bytes)
}
