//! Netlink's framing: requests, replies in several parts, acknowledgements and errors.

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_MULTIPART, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR};
use wire::bytes::Reader;

use crate::census::Entry;
use crate::diag;
use crate::interfaces::Interfaces;
use crate::route::{self, Change};

const HEADER: usize = 16;
/// Readers offer as little as a page.
const DATAGRAM: usize = 3800;

/// What a netlink socket's requests are about.
pub enum Subject<'a> {
    /// `NETLINK_ROUTE`.
    Interfaces(&'a Interfaces, Change<'a>),
    /// `NETLINK_SOCK_DIAG`, with what lists the host's sockets.
    Sockets(&'a mut dyn FnMut() -> Vec<Entry>),
}

pub(crate) fn frame((kind, flags): (u16, u16), sequence: u32, port: u32, body: &[u8]) -> Vec<u8> {
    let len = (HEADER + body.len()) as u32;
    let head = [
        &len.to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &sequence.to_ne_bytes(),
        &port.to_ne_bytes(),
    ];
    [&head.concat(), body, &[0; 3][..body.len().wrapping_neg() % 4]].concat()
}

/// The datagrams that answer the one in `requests`, from the socket with this `port`.
pub fn answer(port: u32, mut requests: &[u8], mut subject: Subject<'_>) -> Vec<Vec<u8>> {
    let mut datagrams: Vec<Vec<u8>> = Vec::new();
    // As in the kernel, a header with an impossible length ends the batch without a word.
    while let Some((len, kind, flags, sequence)) =
        header(requests).filter(|header| (HEADER..=requests.len()).contains(&header.0))
    {
        let whole = &requests[..len];
        let body = &requests[HEADER..len];
        // In a request for a change, the same bits say whether to create or replace.
        let dump = flags & NLM_F_DUMP != 0
            && !matches!(kind, libc::RTM_NEWADDR | libc::RTM_DELADDR if matches!(subject, Subject::Interfaces(..)));
        requests = requests.get(len.next_multiple_of(4)..).unwrap_or_default();
        let ignored = flags & NLM_F_REQUEST == 0 || i32::from(kind) < libc::NLMSG_MIN_TYPE;
        let answer = match &mut subject {
            _ if ignored => Ok(Vec::new()),
            Subject::Interfaces(all, change) => route::answer(all, kind, dump, body, change),
            Subject::Sockets(sockets) => diag::answer(kind, dump, body, sockets),
        };
        let frame = |kind: u16, flags: u16, body: &[u8]| frame((kind, flags), sequence, port, body);
        let error = |errno: i32, echo: &[u8]| frame(NLMSG_ERROR, 0, &[&(-errno).to_ne_bytes(), echo].concat());
        match answer {
            Err(errno) => datagrams.push(error(errno, &whole[..len.min(DATAGRAM - 2 * HEADER)])),
            Ok(messages) if dump && !ignored => {
                let mut batch = Vec::new();
                for message in messages.iter().map(|(kind, body)| frame(*kind, NLM_F_MULTIPART, body)) {
                    if batch.len() + message.len() > DATAGRAM {
                        datagrams.push(std::mem::take(&mut batch));
                    }
                    batch.extend(message);
                }
                datagrams.extend(
                    [batch, frame(NLMSG_DONE, NLM_F_MULTIPART, &[0; 4])].into_iter().filter(|it| !it.is_empty()),
                );
            }
            Ok(messages) => {
                datagrams.extend(messages.iter().map(|(kind, body)| frame(*kind, 0, body)));
                datagrams.extend((flags & NLM_F_ACK != 0).then(|| error(0, &whole[..HEADER])));
            }
        }
    }
    datagrams
}

/// The length, type, flags and sequence number.
fn header(bytes: &[u8]) -> Option<(usize, u16, u16, u32)> {
    let mut fields = Reader(bytes);
    Some((fields.u32()? as usize, fields.u16()?, fields.u16()?, fields.u32()?))
}
