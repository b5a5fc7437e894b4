//! The words of `swrap fault` that would give a fault again.

use std::time::Duration;

use crate::fault::{Fault, Kind};
use crate::selector::{Hosts, Span};
use crate::value::{show_duration, show_rate};

#[derive(serde::Serialize)]
#[serde(untagged)]
pub enum Setting {
    Word(String),
    Number(u64),
    Pair([String; 2]),
}

/// Gives the name of a host that has one.
pub type Namer<'a> = &'a dyn Fn(u8) -> Option<String>;

fn list(hosts: &Hosts, name: Namer<'_>) -> String {
    let unnamed = Hosts(hosts.0.iter().copied().filter(|&host| name(host).is_none()).collect());
    let named = hosts.0.iter().filter_map(|&host| name(host));
    named.chain((!unnamed.0.is_empty()).then(|| unnamed.to_string())).collect::<Vec<_>>().join(",")
}

/// The fault's value, under the key `value`, and its options.
pub fn settings(fault: &Fault, name: Namer<'_>) -> Vec<(&'static str, Setting)> {
    let time = |time: Duration| Setting::Word(show_duration(time));
    let percent = |share: f64| Setting::Word(format!("{}%", (share * 1e11).round() / 1e9));
    let hosts = |hosts: &Hosts| Setting::Word(list(hosts, name));
    let own = match fault.kind {
        Kind::Delay { time: delay, jitter } => {
            vec![("value", Some(time(delay))), ("jitter", (!jitter.is_zero()).then(|| time(jitter)))]
        }
        Kind::Rate(bits) => vec![("value", Some(Setting::Word(show_rate(bits))))],
        Kind::Loss(share) | Kind::Duplicate(share) | Kind::Reorder(share) => vec![("value", Some(percent(share)))],
        Kind::Slice(bytes) => vec![("value", Some(Setting::Number(bytes)))],
        Kind::ResetAfter(bytes) => vec![("after", Some(Setting::Number(bytes)))],
        Kind::Drop | Kind::Refuse | Kind::Reset => Vec::new(),
    };
    let span = match &fault.selector.span {
        Span::All => Vec::new(),
        Span::OneWay(from, to) => vec![("from", from.as_ref().map(hosts)), ("to", to.as_ref().map(hosts))],
        Span::Between(a, b) => vec![("between", Some(Setting::Pair([list(a, name), list(b, name)])))],
        Span::Around(list) => vec![("host", Some(hosts(list)))],
    };
    let rest = [
        ("port", fault.selector.port.map(|port| Setting::Number(port.into()))),
        ("protocol", fault.selector.tcp.map(|tcp| Setting::Word(if tcp { "tcp" } else { "udp" }.into()))),
        ("for", fault.lasts.map(time)),
        ("count", fault.count.map(Setting::Number)),
        ("share", fault.share.map(percent)),
    ];
    own.into_iter().chain(span).chain(rest).filter_map(|(key, setting)| Some((key, setting?))).collect()
}

pub fn words(fault: &Fault, name: Namer<'_>) -> String {
    let word = |(key, setting)| {
        let text = match setting {
            Setting::Word(word) => word,
            Setting::Number(number) => number.to_string(),
            Setting::Pair(lists) => lists.join(" "),
        };
        match key {
            "value" => format!(" {text}"),
            "protocol" => format!(" --{text}"),
            _ => format!(" --{key} {text}"),
        }
    };
    fault.kind.name().to_owned() + &settings(fault, name).into_iter().map(word).collect::<String>()
}
