//! The parser of program files and the rewriter of code, given damaged and random bytes.

use seal::program::{Program, START_LEN};
use seal::rewrite::{self, Code, JUMP_LEN, Places, Plan};
use testkit::{Random, setting};

fn own_file() -> Vec<u8> {
    std::fs::read(std::env::current_exe().unwrap()).unwrap()
}

#[test]
fn whatever_is_taken_for_a_program_can_be_mapped() {
    let (file, random) = (own_file(), &mut Random(setting("SWRAP_SEED", 1)));
    let mut accepted = 0;
    for _ in 0..setting("SWRAP_SEQUENCES", 100_000) {
        let mut start = file[..START_LEN].to_vec();
        for _ in 0..=random.below(4) {
            let (any, len) = (random.word(), random.pick(&[1, 2, 8]));
            let value = random.pick(&[0, 1, u64::MAX, 1 << 63, (1 << 48) - 1, any]).to_le_bytes();
            start[random.below(800) / len * len..][..len].copy_from_slice(&value[..len]);
        }
        if random.one_in(8) {
            start.truncate(random.below(800));
        }
        let Program::Native(elf) = Program::of(&start) else { continue };
        accepted += 1;
        for segment in elf.loads() {
            assert!(segment.p_filesz <= segment.p_memsz && segment.p_vaddr + segment.p_memsz < 1 << 49);
            let is_stored = segment.p_filesz == 0 || segment.p_offset + segment.p_filesz <= file.len() as u64;
            assert!(is_stored || !elf.is_whole(file.len() as u64));
        }
        elf.dynamic_loader(&mut [0; 4096], |room, offset| file.get(offset as usize..)?.get(..room.len()));
    }
    assert!(accepted > 0);
}

#[test]
fn a_script_line_is_split_as_the_kernel_splits_it() {
    let split = |line: &'static str| match Program::of(line.as_bytes()) {
        Program::Script { interpreter, argument } => Some((interpreter, argument)),
        _ => None,
    };
    assert_eq!(split("#!/bin/sh\nx y"), Some((&b"/bin/sh"[..], None)));
    assert_eq!(split("#! \t/bin/env  a  b \n"), Some((&b"/bin/env"[..], Some(&b"a  b"[..]))));
    assert_eq!([split("#!  \n/bin/sh"), split("#"), split("")], [None; 3]);
}

#[test]
fn no_two_rewritten_calls_share_a_byte() {
    let call: &[u8] = if cfg!(target_arch = "x86_64") { &[0x0f, 0x05] } else { &[1, 0, 0, 0xd4] };
    let (file, random) = (own_file(), &mut Random(setting("SWRAP_SEED", 1)));
    let Program::Native(elf) = Program::of(&file[..START_LEN]) else { panic!("the test is no program") };
    let text = elf.loads().find(|segment| segment.p_flags & 1 == 1).unwrap();
    let text = &file[text.p_offset as usize..][..text.p_filesz as usize];
    let mut replaced = 0;
    for _ in 0..2000 {
        let mut bytes =
            if random.one_in(4) { random.bytes(256) } else { text[random.below(text.len() - 256)..][..256].to_vec() };
        for _ in 0..12 {
            bytes[random.below(64) * 4..][..call.len()].copy_from_slice(call);
        }
        let mut code = Code { bytes: &bytes, address: 0x40_0000, free_from: 0 };
        let places = Places { stub: 0x30_0008, gate_pointer: 0x30_0000 };
        for offset in std::iter::successors(rewrite::find_call(&bytes, 0), |last| rewrite::find_call(&bytes, last + 1))
        {
            if let Plan::Replace { moved, jump, stub } = rewrite::plan(code, offset, places, |_| true) {
                assert!(moved.start >= code.free_from && moved.contains(&offset) && moved.end <= bytes.len());
                assert!(jump.len() == JUMP_LEN && moved.len() >= JUMP_LEN && !stub.overflowed());
                code.free_from = moved.end;
                replaced += 1;
            }
        }
    }
    assert!(replaced > 0);
}
