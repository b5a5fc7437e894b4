//! The preface changes nothing for a program's own calls, and lets the library's through.

use testkit::Random;
use wire::seccomp::*;

fn filter(random: &mut Random) -> Vec<Instruction> {
    let codes = [LOAD, LOAD, JUMP_IF_EQUAL, 0x25, 0x35, 0x45, 0x1d, 0x04, 0x0c, 0x54, 0x74, 0x07, 0x87, RETURN];
    let mut instruction =
        |_| jump(random.pick(&codes), 4 * random.below(16) as u32, random.below(3) as u8, random.below(3) as u8);
    (0..20).map(&mut instruction).chain([statement(0x16, 0); 3]).collect()
}

#[test]
fn only_a_call_with_its_own_mark_is_let_through() {
    let random = &mut Random(1);
    for _ in 0..2000 {
        let (own, number) = (filter(random), random.below(60) as u32);
        let (whole, mut call) = (
            [&PREFACE[..], &own].concat(),
            Call { number, architecture: 7, arguments: [(); 6].map(|()| random.below(64) as u64) },
        );
        let place = random.pick(&[0, 4, 5]);
        for upper in [0, mark(i64::from(number) + 1)] {
            call.arguments[place] = u64::from(upper) << 32 | 3;
            assert!(verdict(&own, &call).is_some() && verdict(&whole, &call) == verdict(&own, &call));
        }
        call.arguments[place] = u64::from(mark(number.into())) << 32;
        assert_eq!(verdict(&whole, &call), Some(ALLOW));
    }
}

#[test]
fn verdicts_that_kill_trap_or_fail_stop_a_call() {
    assert_eq!(
        [0x8000_0000, KILL_THREAD, 0x3_0000, ERRNO | 1, NOTIFY, 0x7ffc_0000, ALLOW].map(stops),
        [true, true, true, true, false, false, false]
    );
}
