//! Connections under faults.

use std::time::Duration;

use faults::fault::{Fault, Kind};
use faults::handshake::{Handshake, Verdict};
use faults::rules::Subject;
use testkit::Random;
use wire::relay::{CloseReason, Timeouts};

use crate::model::*;

/// Sends in both directions while faults come and go. Gives the link in the end, and what each side sent.
fn random_history(seed: u64) -> (Link, [Vec<u8>; 2]) {
    let (random, mut link, mut sent) = (&mut Random(seed), Link::new([]), [Vec::new(), Vec::new()]);
    for _ in 0..random.below(30) {
        let (side, len) = (random.below(2), random.pick(&[1, 100, 5000, 40_000]));
        match random.below(6) {
            0 | 1 => _ = link.rules.add(any_fault(random), link.now),
            2 => _ = link.rules.clear(Some(random.below(6) as u64)),
            _ => {
                let bytes = random.bytes(len);
                link.ends[side].outbox.extend(&bytes);
                sent[side].extend(bytes);
            }
        }
        let until = link.now + ms(random.below(300) as u64);
        link.run(until, [!random.one_in(3), !random.one_in(3)]);
        link.now = until;
    }
    link.ends.iter_mut().for_each(|end| end.has_shut_down = true);
    link.run(link.now + ms(random.pick(&[0, 1000, 2_000_000])), [true; 2]);
    link.rules.clear(None);
    link.run_out();
    (link, sent)
}

#[test]
fn bytes_arrive_whole_and_in_order_or_the_connection_reports_an_error() {
    let (mut whole, mut failed) = (0, 0);
    for seed in 0..1500 {
        let (link, sent) = random_history(seed);
        for (end, sent) in link.ends.iter().zip(sent.iter().rev()) {
            assert!(sent.starts_with(&end.inbox), "seed {seed}");
            if end.at_end {
                assert_eq!(end.inbox.len(), sent.len(), "seed {seed}");
                whole += 1;
            } else {
                assert!(
                    matches!(end.close_reason, Some(CloseReason::Reset | CloseReason::TimedOut)),
                    "seed {seed}: {:?}",
                    end.close_reason
                );
                failed += 1;
            }
        }
    }
    assert!(whole > 1000 && failed > 100, "{whole} whole, {failed} failed");
}

#[test]
fn the_same_seed_makes_the_same_choices() {
    let arrivals = |seed| {
        let mut link = Link::new([delay(50, 40), Kind::Loss(0.3)].map(|kind| Fault { seed, ..fault(kind) }));
        let send = |byte| {
            link.ends[0].outbox.push_back(byte);
            link.run_out();
            link.now
        };
        (0..40).map(send).collect::<Vec<_>>()
    };
    assert!((0..20).all(|seed| arrivals(seed) == arrivals(seed) && arrivals(seed) != arrivals(seed + 1)));
}

#[test]
fn delays_add_up_and_what_is_in_flight_overlaps() {
    let mut link = Link::new([delay(30, 0), delay(20, 0)].map(fault));
    link.ends[0].outbox.extend(vec![7; 1 << 20]);
    link.ends[0].has_shut_down = true;
    link.run(ms(49), [true; 2]);
    assert!(link.ends[1].inbox.is_empty() && !link.ends[1].at_end);
    link.run_out();
    assert_eq!((link.now, link.ends[1].inbox.len(), link.ends[1].at_end), (ms(50), 1 << 20, true));
}

#[test]
fn a_rate_is_kept_and_pushes_the_sender_back() {
    for bits in [8_000, 1_000_000, 20_000_000] {
        let (mut link, len) = (Link::new([fault(Kind::Rate(bits))]), bits as usize / 4);
        link.ends[0].outbox.extend(vec![7; len]);
        link.run(ms(1000), [true; 2]);
        assert!(link.ends[0].outbox.len() > len * 48 / 100);
        link.run_out();
        assert!(link.ends[1].inbox.len() == len && link.now.abs_diff(ms(2000)) < ms(1), "{:?}", link.now);
    }
}

#[test]
fn no_read_is_longer_than_a_slice() {
    let mut link = Link::new([fault(Kind::Slice(7))]);
    link.ends[1].outbox.extend([7; 5000]);
    link.run_out();
    assert_eq!((link.ends[0].inbox.len(), link.ends[0].longest_read), (5000, 7));
}

#[test]
fn a_reset_comes_after_exactly_so_many_bytes() {
    let mut link = Link::new([fault(Kind::ResetAfter(5000))]);
    link.ends[0].outbox.extend([7; 9000]);
    link.run_out();
    assert_eq!(
        (link.ends[1].inbox.len(), link.ends.map(|end| end.close_reason)),
        (5000, [Some(CloseReason::Reset); 2])
    );
}

#[test]
fn what_is_held_for_a_connection_is_bounded() {
    for (kind, most) in [(Kind::Drop, 0), (delay(60_000, 0), 4 << 20), (delay(0, 0), 32 << 10)] {
        let mut link = Link::new([fault(kind)]);
        link.ends[0].outbox.extend(vec![7; 16 << 20]);
        link.run(ms(5000), [false; 2]);
        assert!((16 << 20) - link.ends[0].outbox.len() <= most, "{kind:?}");
    }
}

#[test]
fn an_end_gives_up_on_silence_when_linux_would() {
    for (keepalive, user_timeout, sends, gives_up) in [
        ([0; 3], 0, true, Some(924_600)),
        ([0; 3], 1500, true, Some(1500)),
        ([2, 1, 3], 0, false, Some(5000)),
        ([2, 1, 9], 4000, false, Some(4000)),
        ([0; 3], 1500, false, None),
    ] {
        let mut link = Link::new([fault(Kind::Drop)]);
        link.stream.timeouts[0] = Timeouts { keepalive, user_timeout };
        link.ends[0].outbox.extend(sends.then_some(7));
        link.run_out();
        assert_eq!(
            link.ends[0].close_reason.map(|close_reason| (close_reason, link.now)),
            gives_up.map(|time| (CloseReason::TimedOut, ms(time)))
        );
        assert_eq!(link.ends[1].close_reason, None, "nothing crosses a black hole");
    }
}

#[test]
fn a_connect_takes_a_round_trip_and_a_lost_syn_a_second_and_then_twice_as_long() {
    let connect = |faults: &[Fault]| {
        let (mut rules, mut handshake, mut now) = (rules(faults.to_vec()), Handshake::default(), Duration::ZERO);
        let subject = &mut Subject::new(TCP);
        loop {
            match handshake.step(subject, &mut rules, now) {
                Verdict::Wait(Some(time)) => now = time,
                verdict => return (verdict, now),
            }
        }
    };
    assert_eq!(connect(&[]), (Verdict::Call, ms(0)));
    assert_eq!(connect(&[fault(delay(40, 0))]), (Verdict::Call, ms(80)));
    assert_eq!(connect(&[fault(delay(40, 0)), fault(Kind::Refuse)]), (Verdict::Refuse, ms(80)));
    assert_eq!(connect(&[fault(Kind::Drop)]), (Verdict::Wait(None), ms(0)));
    let waits = (0..200).map(|seed| connect(&[Fault { seed, ..fault(Kind::Loss(0.2)) }]).1.as_secs());
    assert_eq!(waits.filter(|&wait| wait < 10).collect::<std::collections::BTreeSet<_>>(), [0, 1, 3, 7].into());
}
