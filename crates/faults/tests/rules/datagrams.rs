//! Datagrams under faults.

use std::time::Duration;

use faults::fault::{Fault, Kind};
use faults::post::{Passage, Post};
use faults::selector::Path;
use testkit::Random;

use crate::model::*;

const ARRIVES: Passage = Passage::ArrivesNow { is_refused: false };

/// Sends 1,000 numbered datagrams of 1,000 bytes, one each millisecond. Gives the arrivals, with their times.
fn arrivals(faults: &[Fault], path: Path) -> Vec<(u64, Duration)> {
    let (mut rules, mut post, mut arrived) = (rules(faults.to_vec()), Post::<Option<u64>>::default(), Vec::new());
    for number in 0..=1000 {
        let now = if number < 1000 { ms(number) } else { Duration::MAX };
        while let Some(due) = post.next_due().filter(|&due| due <= now) {
            arrived.extend(post.take_due(due).unwrap().map(|number| (number, due)));
        }
        rules.expire(now);
        if number < 1000
            && post.offer(&mut rules, path, 1000, now, |is_refused| (!is_refused).then_some(number)) == ARRIVES
        {
            arrived.push((number, now));
        }
    }
    arrived
}

fn numbers(fault: Fault) -> Vec<u64> {
    arrivals(&[fault], UDP).into_iter().map(|(number, _)| number).collect()
}

#[test]
fn the_same_seed_makes_the_same_choices_from_any_client_port() {
    for seed in 0..100 {
        let random = &mut Random(seed);
        let faults: Vec<_> = (0..3).map(|_| any_fault(random)).collect();
        let first = arrivals(&faults, UDP);
        assert_eq!(first, arrivals(&faults, Path { ports: [50_123, 80], ..UDP }));
        assert!(first.iter().all(|&(number, time)| time >= ms(number)));
    }
    assert_ne!(numbers(fault(Kind::Loss(0.5))), numbers(Fault { seed: 2, ..fault(Kind::Loss(0.5)) }));
}

#[test]
fn a_share_is_lost_or_comes_twice() {
    assert!((650..750).contains(&numbers(fault(Kind::Loss(0.3))).len()));
    let mut twice = numbers(fault(Kind::Duplicate(0.3)));
    assert!((1250..1350).contains(&twice.len()));
    twice.dedup();
    assert!(twice.into_iter().eq(0..1000));
}

#[test]
fn a_reordered_datagram_comes_after_the_next_one() {
    assert!(numbers(fault(Kind::Reorder(1.0))).into_iter().eq((0..1000).map(|number| number ^ 1)));
    let mut some = numbers(fault(Kind::Reorder(0.3)));
    assert!(!some.is_sorted());
    some.sort();
    assert!(some.into_iter().eq(0..1000));
}

#[test]
fn a_paced_link_loses_what_its_queue_cannot_hold() {
    let arrived = arrivals(&[fault(Kind::Rate(800_000))], UDP);
    assert!((355..370).contains(&arrived.len()), "{}", arrived.len());
    assert!(arrived.windows(2).all(|pair| (pair[1].1 - pair[0].1).abs_diff(ms(10)).as_micros() < 2));
}

#[test]
fn a_fault_ends_after_its_time_or_its_count() {
    assert!(numbers(Fault { count: Some(3), ..fault(Kind::Drop) }).into_iter().eq(3..1000));
    assert!(numbers(Fault { lasts: Some(ms(40)), ..fault(Kind::Refuse) }).into_iter().eq(40..1000));
}

#[test]
fn faults_of_streams_leave_datagrams_alone() {
    for kind in [Kind::Slice(1), Kind::Reset, Kind::ResetAfter(1)] {
        assert!(numbers(fault(kind)).into_iter().eq(0..1000));
    }
}

#[test]
fn a_share_strikes_whole_flows() {
    let lossy = [Fault { share: Some(0.3), ..fault(Kind::Drop) }];
    let counts: Vec<_> = (0..100).map(|port| arrivals(&lossy, Path { ports: [port, 80], ..UDP }).len()).collect();
    assert!(counts.iter().all(|count| [0, 1000].contains(count)));
    assert!((15..45).contains(&counts.iter().filter(|&&count| count == 0).count()));
}

#[test]
fn the_labs_dns_is_struck_only_by_a_fault_on_its_port() {
    let path = Path { is_labs_dns: true, ports: [40_000, 53], ..UDP };
    let mut on_port = fault(Kind::Drop);
    on_port.selector.port = Some(53);
    assert_eq!([fault(Kind::Drop), on_port].map(|fault| arrivals(&[fault], path).len()), [1000, 0]);
}
