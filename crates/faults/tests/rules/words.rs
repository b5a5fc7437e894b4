//! Values and selectors, as users type them.

use std::time::Duration;

use faults::selector::{Hosts, Path, Selector, Span};
use faults::value::*;
use testkit::Random;

use crate::model::*;

fn hosts(list: &str) -> Result<Hosts, String> {
    Hosts::parse(list, |name| Vec::from_iter((name == "db-1").then_some(7)))
}

#[test]
fn the_spellings_of_tc_and_toxiproxy_are_read() {
    for word in ["1.5s", "1500ms", "1500 msec", "1500000us", "1s 500ms", "1.5SEC"] {
        assert_eq!(duration(word), Ok(ms(1500)), "{word}");
    }
    for word in ["8mbit", "8Mbit/s", "8Mbps", "1mbps", "1MB/s", "1000kB/s", "8000kbit", "0.008gbit"] {
        assert_eq!(rate(word), Ok(8_000_000), "{word}");
    }
    assert_eq!((rate("1KiB/s"), size("64kB"), size("1.5KiB"), size("7")), (Ok(8192), Ok(64_000), Ok(1536), Ok(7)));
    assert_eq!(["0", "2.5%", "100 %"].map(probability), [Ok(0.0), Ok(0.025), Ok(1.0)]);
}

#[test]
fn a_value_without_its_unit_or_out_of_range_is_refused() {
    for word in ["", "80", "-1s", "fast", "1e999s", "NaN", "1.2.3ms", "999years"] {
        assert!(duration(word).is_err() && rate(word).is_err() && probability(word).is_err(), "{word}");
    }
    assert!(probability("101%").is_err() && rate("0mbit").is_err() && size("1.5").is_err());
}

#[test]
fn what_is_shown_is_read_back() {
    let random = &mut Random(1);
    for _ in 0..2000 {
        let number = (8 + random.below(5000) as u64) * 10_u64.pow(random.below(7) as u32);
        assert_eq!(rate(&show_rate(number)), Ok(number));
        assert_eq!(duration(&show_duration(Duration::from_micros(number))), Ok(Duration::from_micros(number)));
        let some = Hosts((0..1 + random.below(100)).map(|_| 1 + random.below(254) as u8).collect());
        assert_eq!(hosts(&some.to_string()), Ok(some));
    }
}

#[test]
fn a_list_has_numbers_ranges_and_names() {
    assert_eq!(hosts("10,20-22,db-1"), Ok(Hosts([7, 10, 20, 21, 22].into())));
    for bad in ["0", "255", "22-20", "web", ""] {
        assert!(hosts(&format!("10,{bad}")).unwrap_err().contains(&format!("'{bad}'")));
    }
}

#[test]
fn each_selector_matches_its_directions() {
    let list = |text| hosts(text).unwrap();
    let pairs = [[1, 2], [2, 1], [1, 3], [3, 1], [1, 1], [2, 3]];
    for (span, matched) in [
        (Span::All, "111111"),
        (Span::OneWay(Some(list("1")), Some(list("2"))), "100000"),
        (Span::OneWay(Some(list("1")), None), "101000"),
        (Span::OneWay(None, Some(list("1"))), "010100"),
        (Span::OneWay(Some(list("1")), Some(list("1"))), "000010"),
        (Span::Between(list("1"), list("2-3")), "111100"),
        (Span::Around(list("2")), "110001"),
    ] {
        let selector = Selector { span, ..Selector::default() };
        let found = pairs.map(|hosts| if selector.direction(Path { hosts, ..TCP }).is_some() { "1" } else { "0" });
        assert_eq!(found.concat(), matched, "{selector:?}");
    }
    let web = Selector { port: Some(80), tcp: Some(true), ..Selector::default() };
    let paths = [TCP, TCP.of_side(1), UDP, Path { ports: [1, 2], ..TCP }];
    assert_eq!(paths.map(|path| web.direction(path)), [Some(0), Some(1), None, None]);
}

#[test]
fn a_value_may_come_as_two_words() {
    let joined = |line: &str| faults::value::join_units(line.split(' ').map(String::from)).join(" ");
    assert_eq!(joined("delay 200 ms --for=1.5 s --share 5 % --host 10"), "delay 200ms --for=1.5s --share 5% --host 10");
    assert_eq!(joined("rate 64 kB/s --between 10 m --port 80 db"), "rate 64kB/s --between 10 m --port 80 db");
    assert!(
        ["1M", "1 M", "1h2M"]
            .iter()
            .all(|word| faults::value::duration(word).is_err_and(|why| why.contains("ambiguous")))
    );
}
