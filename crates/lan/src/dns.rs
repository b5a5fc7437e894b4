//! Answering DNS questions. They are read by hand, since an answer must come for every type, known or not.

use wire::bytes::Reader;

use crate::zone::{CNAME, Zone, encode_name};

const HEADER: usize = 12;
const OPT: u16 = 41;
const ANY: u16 = 255;
const INTERNET: u16 = 1;
/// The sizes that a reply over UDP may have without EDNS, and that we offer with it.
const PLAIN_SIZE: usize = 512;
const OFFERED_SIZE: u16 = 1232;
const MOST_ALIASES: usize = 8;
/// The flags of the header.
const REPLY: u16 = 0x8000;
const OPCODE: u16 = 0x7800;
const AUTHORITATIVE: u16 = 0x400;
const TRUNCATED: u16 = 0x200;
const RECURSION_DESIRED: u16 = 0x100;
const RECURSION_AVAILABLE: u16 = 0x80;
/// The response codes.
const FORMAT_ERROR: u16 = 1;
const NO_SUCH_NAME: u16 = 3;
const NOT_IMPLEMENTED: u16 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Udp,
    Tcp,
}

struct Query<'a> {
    /// The question as it was sent.
    question: &'a [u8],
    /// In lower case.
    name: String,
    kind: u16,
    class: u16,
    /// The size that the asker takes, and its version of EDNS.
    edns: Option<(u16, u8)>,
}

fn number(fields: &mut Reader<'_>) -> Option<u16> {
    fields.array().map(u16::from_be_bytes)
}

fn read_query(message: &[u8]) -> Option<Query<'_>> {
    let body = message.get(HEADER..).filter(|_| message[4..6] == [0, 1])?;
    let mut fields = Reader(body);
    let mut labels = Vec::new();
    while let len @ 1.. = fields.u8().filter(|&len| len < 64)? {
        // A dot inside a label must not read as the end of one.
        labels.push(String::from_utf8_lossy(fields.take(len.into())?).replace('.', "\\.").to_ascii_lowercase());
    }
    let kind = number(&mut fields)?;
    let class = number(&mut fields)?;
    let question = body.get(..body.len() - fields.0.len()).filter(|question| question.len() <= 255 + 4)?;
    let mut read_edns = || {
        (fields.u8()? == 0 && number(&mut fields)? == OPT).then_some(())?;
        Some((number(&mut fields)?, fields.array::<2>()?[1]))
    };
    Some(Query { question, name: labels.join("."), kind, class, edns: read_edns() })
}

/// A record that no resolver keeps, since a name may change at any time.
fn record(owner: &[u8], kind: u16, data: &[u8]) -> Vec<u8> {
    [owner, &kind.to_be_bytes(), &INTERNET.to_be_bytes(), &[0; 4], &(data.len() as u16).to_be_bytes(), data].concat()
}

/// The records that answer `query`, and the response code.
fn look_up(zone: &Zone, query: &Query<'_>) -> (Vec<Vec<u8>>, u16) {
    let mut answers = Vec::new();
    let mut name = query.name.clone();
    // The first owner is a pointer to the question's name.
    let mut owner = vec![0xc0, HEADER as u8];
    for _ in 0..MOST_ALIASES {
        let Some(records) = zone.records(&name) else { return (answers, NO_SUCH_NAME) };
        let is_wanted = |kind| [kind, ANY].contains(&query.kind) || kind == CNAME;
        let wanted = records.iter().filter(|it| is_wanted(it.kind) && [INTERNET, ANY].contains(&query.class));
        answers.extend(wanted.map(|it| record(&owner, it.kind, &it.data)));
        let target = records.into_iter().find_map(|it| it.alias_of).filter(|_| ![CNAME, ANY].contains(&query.kind));
        let Some(target) = target else { break };
        owner = encode_name(&target);
        name = target;
    }
    (answers, 0)
}

/// The reply to a message. There is none to a reply, or to less than a header.
pub fn answer(zone: &Zone, message: &[u8], transport: Transport) -> Option<Vec<u8>> {
    let mut header = Reader(message.get(..HEADER)?);
    let id = number(&mut header)?;
    let asked = number(&mut header).filter(|flags| flags & REPLY == 0)?;
    let flags = REPLY | AUTHORITATIVE | RECURSION_AVAILABLE | asked & (OPCODE | RECURSION_DESIRED);
    let head = |flags: u16, [questions, answers, others]: [u16; 3]| {
        [id, flags, questions, answers, 0, others].map(u16::to_be_bytes).concat()
    };
    let query = match read_query(message) {
        _ if asked & OPCODE != 0 => return Some(head(flags | NOT_IMPLEMENTED, [0; 3])),
        Some(query) => query,
        None => return Some(head(flags | FORMAT_ERROR, [0; 3])),
    };
    let is_newer = query.edns.is_some_and(|(_, version)| version > 0);
    let (answers, code) = if is_newer { (Vec::new(), 0) } else { look_up(zone, &query) };
    // After the size come the upper bits of the response code, in which 1 stands for BADVERS.
    let option =
        [&[0][..], &OPT.to_be_bytes(), &OFFERED_SIZE.to_be_bytes(), &[is_newer.into(), 0, 0, 0, 0, 0]].concat();
    let option = if query.edns.is_some() { &option[..] } else { &[] };
    let reply = |flags, answers: &[Vec<u8>]| {
        [
            &head(flags, [1, answers.len() as u16, query.edns.is_some().into()]),
            query.question,
            &answers.concat(),
            option,
        ]
        .concat()
    };
    let whole = reply(flags | code, &answers);
    let room = match transport {
        Transport::Udp => query.edns.map_or(PLAIN_SIZE, |(size, _)| PLAIN_SIZE.max(size.into())),
        Transport::Tcp => u16::MAX.into(),
    };
    Some(if whole.len() <= room { whole } else { reply(flags | code | TRUNCATED, &[]) })
}
