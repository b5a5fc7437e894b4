//! `select`.
//!
//! Programs give a count that reaches past their sets, and the kernel touches only as much as there are descriptors.
//! So the work is done on copies, and only words that have changed go back.

use super::epoll::assess;
use super::events::{self, ERROR, Events, HANG_UP, READABLE, URGENT, WRITABLE};
use super::wait::{Timeout, Wait};
use crate::ops::stream::pending;
use crate::sys::{Fd, Result, memory};
use crate::table;

/// For each set, what being in it asks, and what makes a descriptor ready in it.
const MEANINGS: [(Events, Events); 3] =
    [(READABLE, READABLE | HANG_UP | ERROR), (WRITABLE, WRITABLE | ERROR), (URGENT, URGENT)];

/// The sets for reading, writing and exceptions. One that was not given is empty.
pub type Sets<'a> = [&'a [u64]; 3];
type Call<'a> = &'a dyn Fn([&mut [u64]; 3], Timeout) -> Result<usize>;

fn contains(set: &[u64], fd: Fd) -> bool {
    set.get(fd.0 as usize / 64).is_some_and(|word| word >> (fd.0 % 64) & 1 == 1)
}

fn put(set: &mut [u64], fd: Fd, on: bool) {
    set.get_mut(fd.0 as usize / 64)
        .into_iter()
        .for_each(|word| *word = *word & !(1 << (fd.0 % 64)) | u64::from(on) << (fd.0 % 64));
}

fn events_of(sets: Sets<'_>, fd: Fd) -> Events {
    sets.iter().zip(MEANINGS).filter(|(set, _)| contains(set, fd)).map(|(_, (asked, _))| asked).sum()
}

/// The descriptors below `count` that are in any set, and may be ours.
fn bindings(sets: Sets<'_>, count: usize) -> impl Iterator<Item = Fd> {
    let word = move |index: usize| sets.iter().filter_map(|set| set.get(index)).fold(0, |all, word| all | word);
    let numbers =
        (0..count.div_ceil(64)).flat_map(move |index| table::bits(word(index)).map(move |bit| index * 64 + bit));
    numbers.take_while(move |&number| number < count).map(|number| Fd(number as i32))
}

/// Whether the kernel's answer for these sets could be wrong.
#[inline]
pub fn is_doubtful(sets: Sets<'_>, count: usize) -> bool {
    pending::exist()
        || bindings(sets, count).any(|fd| events::may_have_more(fd, events_of(sets, fd)) || events::may_have_less(fd))
}

/// `call` is the program's wait, on other sets than its own, and `answer` gets the sets as they should be afterwards.
#[inline(never)]
pub fn wait(
    asked: Sets<'_>,
    count: usize,
    wait: &mut Wait,
    call: Call<'_>,
    answer: &dyn Fn(Sets<'_>),
) -> Result<usize> {
    let words = count.div_ceil(64);
    memory::with_room(4 * words, |room: &mut [u64]| {
        let mut parts = room.chunks_exact_mut(words.max(1));
        let mut sets = asked.map(|set| parts.next().and_then(|part| part.get_mut(..set.len())).unwrap_or_default());
        // The descriptors that would end the kernel's wait at once.
        let hidden = parts.next().unwrap_or_default();
        hidden.fill(0);
        let mut timeout = wait.first(true);
        loop {
            for (set, asked) in sets.iter_mut().zip(asked) {
                set.iter_mut().zip(asked).zip(&*hidden).for_each(|((word, asked), hidden)| *word = asked & !hidden);
            }
            let found = call(sets.each_mut().map(|set| &mut **set), timeout)?;
            let (ready, soon) = correct(asked, count, &mut sets, hidden, found);
            match (ready == 0).then(|| wait.next(found > 0, soon)).flatten() {
                Some(next) => timeout = next,
                None => {
                    answer(sets.each_ref().map(|set| &**set));
                    return Ok(ready);
                }
            }
        }
    })?
}

/// Corrects the kernel's answer, in which it `found` so many. Gives how many are ready, and whether to look again soon.
fn correct(
    asked: Sets<'_>,
    count: usize,
    sets: &mut [&mut [u64]; 3],
    hidden: &mut [u64],
    found: usize,
) -> (usize, bool) {
    pending::retry_if_due();
    let mut ready = found;
    let mut soon = pending::exist();
    for fd in bindings(asked, count) {
        let got = events_of(sets.each_ref().map(|set| &**set), fd);
        if !contains(hidden, fd) && !events::needs_look(fd, events_of(asked, fd), got) {
            continue;
        }
        let readiness = assess(fd);
        let mut misleads = false;
        for ((set, _), (_, counts)) in
            sets.iter_mut().zip(asked).zip(MEANINGS).filter(|((_, asked), _)| contains(asked, fd))
        {
            let is_ready = readiness.actual & counts != 0;
            ready = (ready + usize::from(is_ready)).saturating_sub(contains(set, fd).into());
            misleads |= !is_ready && readiness.kernel & counts != 0;
            put(set, fd, is_ready);
        }
        put(hidden, fd, misleads);
        soon |= misleads || readiness.timed || pending::exist();
    }
    (ready, soon)
}
