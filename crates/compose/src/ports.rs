//! The short and the long form of `ports`.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use crate::model::Port;
use crate::node::{Node, Value};
use crate::text::Result;

/// Each port takes a descriptor of the lab's.
const MOST_IN_RANGE: usize = 1024;

fn range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    Some(first.parse().ok()?..=last.parse().ok()?).filter(|range| !range.is_empty())
}

fn address(text: &str) -> Option<IpAddr> {
    text.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(text).parse().ok()
}

/// `Some(None)` for a part that is left out, and `None` for a bad one.
fn part<T>(text: Option<&str>, parse: fn(&str) -> Option<T>) -> Option<Option<T>> {
    text.filter(|text| !text.is_empty()).map_or(Some(None), |text| parse(text).map(Some))
}

fn ports(node: &Node, [ip, published, target, protocol, mode]: [Option<&str>; 5]) -> Option<Vec<Port>> {
    let host_ip = part(ip, address)?;
    let published = part(published, range)?;
    let targets = range(target?).filter(|ports| *ports.start() > 0 && ports.len() <= MOST_IN_RANGE)?;
    let protocol = protocol.unwrap_or("tcp").to_ascii_lowercase();
    let pairs_up = published.as_ref().is_none_or(|published| targets.len() == 1 || published.len() == targets.len());
    let port = |(offset, target): (u16, u16)| {
        let one = |all: RangeInclusive<u16>| all.start() + offset..=all.start() + offset;
        let published = if targets.len() == 1 { published.clone() } else { published.clone().map(one) };
        Port {
            place: node.place.clone(),
            mode: mode.unwrap_or("ingress").into(),
            host_ip,
            target,
            published,
            protocol: protocol.clone(),
        }
    };
    (pairs_up && ["tcp", "udp"].contains(&protocol.as_str())).then(|| (0..).zip(targets.clone()).map(port).collect())
}

/// The ports of one item of the list.
pub fn read(item: &Node) -> Result<Vec<Port>> {
    if let Value::Map(_) = item.value {
        let keys = ["host_ip", "published", "target", "protocol", "mode"];
        let texts = keys.iter().map(|key| item.optional(key, Node::text)).collect::<Result<Vec<_>>>()?;
        let wrong =
            "a port needs a target from 1 to 65535, and may have published, host_ip and the protocol tcp or udp";
        return ports(item, std::array::from_fn(|index| texts[index].as_deref())).ok_or_else(|| item.error(wrong));
    }
    let text = item.text("a port")?;
    let (numbers, protocol) = text.split_once('/').map_or((text.as_str(), None), |(numbers, it)| (numbers, Some(it)));
    let mut parts = numbers.rsplitn(3, ':');
    let [target, published, ip] = [(); 3].map(|()| parts.next());
    let wrong = || item.error(format!("'{text}' is no port; write [[ADDRESS:]PORT:]PORT[/udp], as in 8080:80"));
    ports(item, [ip, published, target, protocol, None]).ok_or_else(wrong)
}
