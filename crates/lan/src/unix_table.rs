//! The kernel's table of Unix sockets in this network namespace, which `sock_diag` shows to anybody.

use std::collections::HashMap;

use unix::Socket;
use wire::bytes::Reader;

const BY_FAMILY: u16 = 20;
/// The attributes that are asked for, by their numbers.
const NAME: u16 = 0;
const PEER: u16 = 2;
const WAITING: u16 = 3;
const QUEUES: u16 = 4;
const SHUTDOWN: u16 = 6;
const USER: u16 = 7;
const SHOWN: u32 = 1 | 4 | 8 | 16 | 64;

#[derive(Default)]
pub struct Row {
    pub is_datagram: bool,
    /// As TCP numbers its states.
    pub state: u8,
    pub name: Vec<u8>,
    /// The inode of the peer, unless that is gone or has not been accepted.
    pub peer: Option<u64>,
    /// Of a listener, the clients that it has not accepted.
    pub waiting: Vec<u64>,
    pub unread: u32,
    /// The sides that are shut: 1 for reading, and 2 for writing.
    pub shut: u8,
    pub user: u32,
}

/// The sockets by their inodes. It is empty where the kernel has no `unix_diag`.
pub fn read() -> HashMap<u64, Row> {
    let mut rows = HashMap::new();
    read_into(&mut rows);
    rows
}

fn read_into(rows: &mut HashMap<u64, Row>) -> Option<()> {
    let channel = Socket::new(libc::AF_NETLINK, libc::SOCK_RAW, libc::NETLINK_SOCK_DIAG).ok()?;
    let kind = u32::from(BY_FAMILY) | ((libc::NLM_F_REQUEST | libc::NLM_F_DUMP) as u32) << 16;
    let request = [40, kind, 0, 0, libc::AF_UNIX as u32, u32::MAX, 0, SHOWN, u32::MAX, u32::MAX];
    channel.send(request.map(u32::to_ne_bytes).as_flattened(), 0).ok()?;
    let mut room = vec![0; 64 << 10];
    loop {
        let len = channel.receive(&mut room, 0).ok()?;
        let mut messages = Reader(&room[..len]);
        while let Some(len) = messages.u32() {
            let mut message = Reader(messages.take((len as usize).checked_sub(4)?.next_multiple_of(4))?);
            message.u16().filter(|&kind| kind == BY_FAMILY)?;
            message.take(10)?;
            rows.extend(parse(message));
        }
    }
}

fn parse(mut fields: Reader<'_>) -> Option<(u64, Row)> {
    let [_, kind, state, _] = fields.array()?;
    let inode = fields.u32()?;
    let _cookie = fields.take(8)?;
    let mut row = Row { is_datagram: i32::from(kind) == libc::SOCK_DGRAM, state, ..Row::default() };
    while let Some((len, attribute)) = fields.u16().zip(fields.u16()) {
        let len = usize::from(len).checked_sub(4)?;
        let value = fields.take(len.next_multiple_of(4))?.get(..len)?;
        let mut numbers = value.as_chunks().0.iter().map(|&word| u32::from_ne_bytes(word));
        match attribute {
            NAME => row.name = value.into(),
            PEER => row.peer = numbers.next().filter(|&peer| peer != 0).map(u64::from),
            WAITING => row.waiting = numbers.map(u64::from).collect(),
            QUEUES => row.unread = numbers.next()?,
            SHUTDOWN => row.shut = *value.first()?,
            USER => row.user = numbers.next()?,
            _ => {}
        }
    }
    Some((inode.into(), row))
}
