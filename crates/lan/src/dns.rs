//! Answering DNS questions about the hosts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use simple_dns::rdata::{PTR, RData};
use simple_dns::{CLASS, Name, OPCODE, Packet, PacketFlag, RCODE, ResourceRecord};
use wire::{Family, Scope, Subnet};

use crate::names::Names;

/// The address that a name under `in-addr.arpa` or `ip6.arpa` stands for.
fn reversed(name: &str) -> Option<IpAddr> {
    if let Some(octets) = name.strip_suffix(".in-addr.arpa") {
        return Some(Ipv4Addr::from_bits(octets.parse::<Ipv4Addr>().ok()?.to_bits().swap_bytes()).into());
    }
    let digits =
        name.strip_suffix(".ip6.arpa").filter(|digits| digits.len() == 63 && digits.split('.').count() == 32)?;
    Some(Ipv6Addr::from_bits(u128::from_str_radix(&digits.rsplit('.').collect::<String>(), 16).ok()?).into())
}

/// All records of `name`, if it exists.
fn records(names: Names<'_>, name: &str) -> Option<Vec<RData<'static>>> {
    let address = |ip| match ip {
        IpAddr::V4(ip) => RData::A(ip.into()),
        IpAddr::V6(ip) => RData::AAAA(ip.into()),
    };
    let pointer = |name: &str| vec![RData::PTR(PTR(Name::new_unchecked(name).into_owned()))];
    let families = [Family::V4, Family::V6];
    match reversed(name).map(|ip| (ip.is_loopback(), Subnet::Ten.scope(ip))) {
        Some((true, _)) => Some(pointer("localhost")),
        Some((_, Scope::Host(host))) => Some(pointer(&names.of(host))),
        None if name == "localhost" || name.ends_with(".localhost") => {
            Some(families.map(Family::loopback).map(address).into())
        }
        _ => names.host(name).map(|host| families.map(|family| address(Subnet::Ten.ip(host, family))).into()),
    }
}

/// The reply to a message. There is none to a reply, or to less than a header.
pub fn answer(names: Names<'_>, message: &[u8]) -> Option<Vec<u8>> {
    let &[high, low, flags @ ..0x80, ..] = message.first_chunk::<12>()? else { return None };
    let mut reply = Packet::new_reply(u16::from_be_bytes([high, low]));
    reply.set_flags(PacketFlag::RECURSION_AVAILABLE | PacketFlag::AUTHORITATIVE_ANSWER);
    if flags & 1 == 1 {
        reply.set_flags(PacketFlag::RECURSION_DESIRED);
    }
    let query = Packet::parse(message).ok();
    *reply.rcode_mut() = match query.as_ref().map(|query| (query.opcode(), &query.questions[..])) {
        Some((OPCODE::StandardQuery, [question])) => {
            reply.questions.push(question.clone());
            let found = records(names, &question.qname.to_string().to_ascii_lowercase());
            // A name may be given at any time, so nothing is to be cached.
            let all = found
                .iter()
                .flatten()
                .map(|data| ResourceRecord::new(question.qname.clone(), CLASS::IN, 0, data.clone()));
            reply.answers.extend(
                all.filter(|record| record.match_qtype(question.qtype) && record.match_qclass(question.qclass)),
            );
            if found.is_some() { RCODE::NoError } else { RCODE::NameError }
        }
        Some((OPCODE::StandardQuery, _)) | None => RCODE::FormatError,
        Some((opcode, _)) => {
            *reply.opcode_mut() = opcode;
            RCODE::NotImplemented
        }
    };
    reply.build_bytes_vec_compressed().ok()
}
