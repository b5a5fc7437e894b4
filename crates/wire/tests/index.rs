//! The index of a crowd gives the answers that reading the whole port table would.

use testkit::Random;
use wire::binding::Traits;
use wire::index::{Index, Question};
use wire::journal::Journal;
use wire::*;

fn binding(random: &mut Random, slot: u16) -> Binding {
    let ip = random.pick(&["0.0.0.0", "127.0.0.1", "::"]).parse().unwrap();
    let name = Name { protocol: Protocol::Udp, place: Place::of(Subnet::Loopback, ip, Host::FIRST), port: 53, slot };
    let dual = if ip.is_ipv6() { Traits::DUAL } else { Traits::empty() };
    let peer = random.one_in(4).then(|| source(random));
    Binding { peer, order: random.below(1 << 30) as u32, ..Binding::new(name, ip, Traits::REUSE_ADDRESS | dual) }
}

fn source(random: &mut Random) -> Address {
    Address { ip: "127.0.0.20".parse().unwrap(), port: random.below(40) as u16 }
}

fn answer(index: &Index, question: Question) -> Vec<usize> {
    let mut slots = Vec::new();
    index.ask(question, |slot| slots.push(slot.into()));
    slots
}

#[test]
fn after_any_changes_the_answer_is_among_a_few_slots() {
    let (random, mut port_table) = (&mut Random(1), vec![None; 300]);
    let mut index = unsafe { Box::<Index>::new_zeroed().assume_init() };
    for round in 0..3000 {
        let slot = 1 + random.below(299);
        port_table[slot] = (!random.one_in(3)).then(|| binding(random, slot as u16));
        index.update(slot as u16, port_table[slot].as_ref());
        if round % 500 == 0 {
            let fill = |add: &mut dyn FnMut(u16, Option<&Binding>)| {
                (1..300).for_each(|slot| add(slot, port_table[usize::from(slot)].as_ref()));
                Ok::<_, ()>(())
            };
            index.rebuild(fill).unwrap();
        }
        let flow = Flow { from: source(random), to: Address { ip: "127.0.0.1".parse().unwrap(), port: 53 } };
        let best = |slots: Vec<usize>| {
            slots
                .into_iter()
                .filter_map(|slot| port_table[slot]?.claim(Subnet::Loopback, flow, Subnet::Loopback.owner(flow.to.ip)))
                .max()
        };
        let candidates = answer(&index, Question::Receivers(flow.from));
        assert!(candidates.len() <= 9 && answer(&index, Question::Rivals).len() <= 6);
        assert_eq!(best(candidates), best((0..300).collect()));
        assert!(port_table[slot].is_none_or(|binding| answer(&index, Question::Named(binding.name)) == [slot]));
        assert_eq!(answer(&index, Question::Free).iter().map(|&slot| port_table[slot]).collect::<Vec<_>>(), [None]);
    }
}

#[test]
fn a_journal_names_every_change_that_it_reaches_back_to_and_is_no_record() {
    let mut journal = Journal::new(7);
    (1..=200).for_each(|slot| journal.note(slot));
    let stored = journal.encode();
    assert_eq!((Journal::decode(&stored), Binding::decode(&stored), stored.len()), (Some(journal), None, 128));
    assert_eq!((journal.since(198), journal.since(100)), (Some(&[200, 199, 198][..]), None));
}
