//! Connections under faults.

use std::time::Duration;

use faults::fault::{Fault, Kind};
use faults::handshake::{Handshake, Verdict};
use faults::rules::Subject;
use testkit::Random;
use wire::relay::{CloseReason, Congestion, Tuning};

use crate::model::*;

/// Sends in both directions while faults come and go. Gives the link once they are all cleared, and what each side sent.
fn random_history(seed: u64) -> (Link, [Vec<u8>; 2]) {
    let (random, mut link, mut sent) = (&mut Random(seed), Link::new([]), [Vec::new(), Vec::new()]);
    for side in [0, 1] {
        let congestion = random.pick(&[None, Some(Congestion::Bbr)]);
        // With keepalive, an end whose peer has given up finds that out.
        let tuning = Tuning { keepalive: [600, 10, 9], user_timeout: random.pick(&[0, 0, 0, 0, 900]), congestion };
        link.stream.tune(side, tuning, Duration::ZERO);
    }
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
    link.run_until(link.now + ms(random.pick(&[0, 1000, 2_000_000])));
    link.rules.clear(None);
    (link, sent)
}

#[test]
fn bytes_arrive_whole_and_in_order_or_the_connection_reports_an_error() {
    let (mut whole, mut failed) = (0, 0);
    for seed in 0..1500 {
        let (mut link, sent) = random_history(seed);
        link.run(link.now + ms(1_000_000), [true; 2]);
        for (end, sent) in link.ends.iter().zip(sent.iter().rev()) {
            assert!(sent.starts_with(&end.inbox), "seed {seed}");
            if end.at_end {
                assert_eq!(end.inbox.len(), sent.len(), "seed {seed}");
                whole += 1;
            } else {
                let reason = end.close_reason;
                assert!(matches!(reason, Some(CloseReason::Reset | CloseReason::TimedOut)), "seed {seed}: {reason:?}");
                failed += 1;
            }
        }
    }
    assert!(whole > 1000 && failed > 100, "{whole} whole, {failed} failed");
}

#[test]
fn once_the_faults_are_gone_a_stream_recovers_within_linuxs_back_off() {
    let mut recovered = 0;
    for seed in 2000..3000 {
        let (mut link, _) = random_history(seed);
        // Each pause is twice the last, so the next is about as long as all before it, with the longest round trip.
        let back_off = (link.now + ms(5000)).min(ms(121_000));
        link.run(link.now + back_off, [true; 2]);
        if link.ends.iter().all(|end| end.close_reason.is_none()) {
            assert!(link.ends.iter().all(|end| end.at_end), "seed {seed}");
            recovered += 1;
        }
    }
    assert!(recovered > 300, "{recovered}");
}

#[test]
fn a_cut_stream_goes_on_at_the_next_retransmission() {
    // A tail loss probe goes after 200 ms, and retransmissions after 400, 800, 1,600 and 3,200.
    for (cut, resumes) in [(100, 200), (500, 800), (1700, 3200)] {
        let mut link = Link::new([Fault { lasts: Some(ms(cut)), ..fault(Kind::Drop) }]);
        link.ends[0].outbox.push_back(7);
        link.run_out();
        assert_eq!((link.now, link.ends[1].inbox.len(), link.stream.unacknowledged(0)), (ms(resumes), 1, 0));
    }
}

#[test]
fn lost_acknowledgements_stall_a_stream_after_its_first_window() {
    let mut link = Link::new([one_way(1, Kind::Drop)]);
    link.ends[0].outbox.extend(vec![7; 1 << 20]);
    link.run_until(ms(10_000));
    let arrived = link.ends[1].inbox.len() as u64;
    assert!((9 * 1448..=10 * 1448).contains(&arrived) && link.stream.unacknowledged(0) == arrived, "{arrived}");
}

#[test]
fn loss_slows_cubic_as_the_square_root_law_says_and_bbr_far_less() {
    let megabytes_per_second = |congestion, share| {
        let mut link = Link::new([delay(10, 0), Kind::Loss(share)].map(fault));
        link.stream.tune(0, Tuning { congestion: Some(congestion), ..Tuning::default() }, Duration::ZERO);
        link.ends[0].outbox.extend(vec![7; 20 << 20]);
        link.run(ms(20_000), [true; 2]);
        link.ends[1].inbox.len() as f64 / link.now.as_secs_f64() / 1e6
    };
    for share in [0.003, 0.01, 0.03] {
        let law = 1.22 * 1448.0 / 0.020 / f64::sqrt(share) / 1e6;
        let [cubic, bbr] =
            [Congestion::Cubic, Congestion::Bbr].map(|congestion| megabytes_per_second(congestion, share));
        assert!((law / 2.0..law * 2.0).contains(&cubic) && bbr > 5.0 * cubic, "{share}: {cubic}, {bbr}");
    }
}

#[test]
fn an_end_that_is_cut_off_resets_its_peer_only_when_that_sends() {
    let mut link = Link::new([fault(delay(10, 0))]);
    link.stream.cut_off(1, &mut link.ends, CloseReason::Reset);
    link.run_until(ms(5000));
    assert_eq!(link.ends[0].close_reason, None);
    link.ends[0].outbox.push_back(7);
    link.run_out();
    assert_eq!((link.ends[0].close_reason, link.now), (Some(CloseReason::Reset), ms(5020)));
}

#[test]
fn the_user_timeout_ends_a_stream_whose_reader_is_frozen() {
    for faults in [vec![], vec![fault(delay(5, 0))]] {
        let mut link = Link::new(faults);
        link.stream.tune(0, Tuning { user_timeout: 2000, ..Tuning::default() }, Duration::ZERO);
        link.ends[0].outbox.extend(vec![7; 1 << 20]);
        link.run(ms(2100), [false; 2]);
        assert!(link.ends[0].close_reason == Some(CloseReason::TimedOut) && link.now >= ms(2000));
    }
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
    link.ends[0].outbox.extend(vec![7; 10_000]);
    link.ends[0].has_shut_down = true;
    link.run(ms(49), [true; 2]);
    assert!(link.ends[1].inbox.is_empty() && !link.ends[1].at_end);
    link.run(ms(50), [true; 2]);
    assert_eq!((link.now, link.ends[1].inbox.len(), link.ends[1].at_end), (ms(50), 10_000, true));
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
    for (kind, most) in [(Kind::Drop, 16 << 10), (delay(1, 0), 128 << 10), (delay(0, 0), 128 << 10)] {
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
        link.stream.tune(0, Tuning { keepalive, user_timeout, congestion: None }, Duration::ZERO);
        link.ends[0].outbox.extend(sends.then_some(7));
        let limit = gives_up.unwrap_or(10_000_000);
        link.run_until(ms(limit - 1));
        assert_eq!(link.ends[0].close_reason, None);
        link.run_until(ms(limit));
        assert_eq!(link.ends[0].close_reason, gives_up.map(|_| CloseReason::TimedOut));
        assert_eq!(link.ends[1].close_reason, None, "nothing crosses a black hole");
    }
}

#[test]
fn a_connect_takes_a_round_trip_and_a_lost_syn_goes_again_when_linuxs_would() {
    let connect = |faults: &[Fault]| {
        let (mut rules, mut now) = (rules(faults.to_vec()), Duration::ZERO);
        let (handshake, subject) = (&mut Handshake::new(now), &mut Subject::new(TCP));
        loop {
            rules.expire(now);
            match handshake.step(subject, &mut rules, now) {
                Verdict::Wait(time) => now = time,
                verdict => return (verdict, now),
            }
        }
    };
    assert_eq!(connect(&[]), (Verdict::Call, ms(0)));
    assert_eq!(connect(&[fault(delay(40, 0))]), (Verdict::Call, ms(80)));
    assert_eq!(connect(&[fault(delay(40, 0)), fault(Kind::Refuse)]), (Verdict::Refuse, ms(80)));
    let after_cut = |cut| connect(&[Fault { lasts: Some(ms(cut)), ..fault(Kind::Drop) }]).1.as_secs();
    assert_eq!([500, 1500, 4500, 5500, 8000, 12_000].map(after_cut), [1, 2, 5, 7, 11, 19]);
    let refusing = |seed| [Fault { share: Some(0.25), seed, ..fault(Kind::Refuse) }];
    assert!((30..70).contains(&(0..200).filter(|&seed| connect(&refusing(seed)).0 == Verdict::Refuse).count()));
}
