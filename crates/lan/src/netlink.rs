//! Netlink's framing: requests, replies in several parts, acknowledgements and errors.

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_MULTIPART, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR};
use wire::Host;
use wire::bytes::Reader;

use crate::census::Entry;
use crate::{diag, route};

const HEADER: usize = 16;
/// Readers offer as little as a page.
const DATAGRAM: usize = 3800;

/// Who is asking.
#[derive(Clone, Copy)]
pub struct Asker {
    pub host: Host,
    pub protocol: i32,
    pub port: u32,
}

/// The datagrams that answer the one in `requests`. `sockets` lists the host's, if they are asked for.
pub fn answer(asker: Asker, mut requests: &[u8], sockets: &mut dyn FnMut() -> Vec<Entry>) -> Vec<Vec<u8>> {
    let mut datagrams: Vec<Vec<u8>> = Vec::new();
    // As in the kernel, a header with an impossible length ends the batch without a word.
    while let Some((len, kind, flags, sequence)) =
        header(requests).filter(|header| (HEADER..=requests.len()).contains(&header.0))
    {
        let whole = &requests[..len];
        let body = &requests[HEADER..len];
        let dump = flags & NLM_F_DUMP != 0;
        requests = requests.get(len.next_multiple_of(4)..).unwrap_or_default();
        let ignored = flags & NLM_F_REQUEST == 0 || i32::from(kind) < libc::NLMSG_MIN_TYPE;
        let answer = match asker.protocol {
            _ if ignored => Ok(Vec::new()),
            libc::NETLINK_ROUTE => route::answer(asker.host, kind, dump, body),
            _ => diag::answer(kind, dump, body, sockets),
        };
        let frame = |kind: u16, flags: u16, body: &[u8]| {
            let len = (HEADER + body.len()) as u32;
            let head = [
                &len.to_ne_bytes()[..],
                &kind.to_ne_bytes(),
                &flags.to_ne_bytes(),
                &sequence.to_ne_bytes(),
                &asker.port.to_ne_bytes(),
            ];
            [&head.concat(), body, &[0; 3][..body.len().wrapping_neg() % 4]].concat()
        };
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
