//! Runs random sequences of socket calls on the kernel and under the library, and compares what each call gives.
//!
//! `SWRAP_SEQUENCES` sets how many, of which a tenth also run in the lab, and `SWRAP_SEED` the first. `SWRAP_SHOW`
//! names a tolerated difference to report all the same.

mod calls;
mod tolerated;
mod worker;

use std::collections::BTreeMap;
use std::fmt;
use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use calls::{Step, sequence};
use testkit::lab::{self, Way};
use testkit::{World, body, setting};
use tolerated::{OLDER_LINUX, TOLERATED};

const NO_DIFFERENCE: &str = "no difference";
/// Two ephemeral ports may be equal by chance, and the kernel may be late with a packet. Neither repeats, but a race in
/// the library would not either. So one such sequence is allowed, and one more in every so many.
const SEQUENCES_FOR_EACH_FLUKE: u64 = 2000;

struct Worker(Child, Lines<BufReader<ChildStdout>>);

impl Worker {
    fn start(command: Command) -> Self {
        let mut child = body::rerun(command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        Self(child, lines)
    }

    fn results(&mut self) -> Option<Vec<String>> {
        self.1.find_map(|line| Some(line.ok()?.strip_prefix("results\t")?.split('\t').map(String::from).collect()))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.0.wait();
    }
}

/// Steps whose results agree but for the last.
pub struct Difference {
    /// Their places in the whole sequence.
    kept: Vec<usize>,
    /// Each with the kernel's result.
    pub steps: Vec<(Step, String)>,
    /// The library's result for the last.
    pub ours: String,
}

impl Difference {
    pub fn last(&self) -> &(Step, String) {
        self.steps.last().unwrap()
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (step, result) in &self.steps {
            writeln!(out, "  {}{} {:?}: {result}", step.slot, if step.forked { " forked" } else { "" }, step.call)?;
        }
        writeln!(out, "  but under the library: {}", self.ours)
    }
}

/// The first difference when both workers make the `kept` steps of the sequence.
fn compare(workers: &mut [Worker; 2], seed: u64, kept: &[usize]) -> Option<Difference> {
    let request = kept.iter().fold(seed.to_string(), |line, index| format!("{line} {index}")) + "\n";
    workers.iter_mut().for_each(|worker| worker.0.stdin.as_ref().unwrap().write_all(request.as_bytes()).unwrap());
    let [kernel, ours] =
        workers.each_mut().map(|worker| worker.results().unwrap_or_else(|| panic!("crash in {request}")));
    let (at, steps) = (kernel.iter().zip(&ours).position(|(kernel, ours)| kernel != ours)?, sequence(seed));
    let steps = kept[..=at].iter().map(|&index| steps[index].clone()).zip(kernel).collect();
    Some(Difference { kept: kept[..=at].into(), steps, ours: ours[at].clone() })
}

/// Drops steps for as long as the last one still differs in the same way.
fn shrink(workers: &mut [Worker; 2], seed: u64, mut difference: Difference) -> Difference {
    loop {
        let before = difference.kept.len();
        for index in (0..before - 1).rev() {
            let mut kept = difference.kept.clone();
            kept.remove(index);
            let alike = |a: &str, b: &str| a.split(" ephemeral").next() == b.split(" ephemeral").next();
            let same = |new: &Difference| {
                new.kept == kept && alike(&new.last().1, &difference.last().1) && alike(&new.ours, &difference.ours)
            };
            difference = compare(workers, seed, &kept).filter(same).unwrap_or(difference);
        }
        if difference.kept.len() == before {
            return difference;
        }
    }
}

#[test]
fn random_sequences_give_what_the_kernel_gives() {
    run("", None);
}

#[test]
fn without_quirks_nearly_all_match_to_their_end() {
    check_floor(run("none", None));
}

fn check_floor(mut tally: BTreeMap<&str, u64>) {
    tally.remove(OLDER_LINUX);
    let (matched, all) = (tally.get(NO_DIFFERENCE).copied().unwrap_or(0), tally.values().sum::<u64>());
    // A short run may be unlucky.
    let least = if all >= 100_000 { 98 } else { 97 };
    assert!(matched * 100 >= all * least && !tally.contains_key("early refusal"), "{tally:?}");
}

#[test]
fn the_relay_makes_no_difference() {
    run("none", Some(Way::Relayed));
}

#[test]
fn a_static_program_under_the_seal_gets_the_same() {
    for way in [Way::Static, Way::Musl] {
        if body::is_inside() || lab::can_run(way) {
            check_floor(run("none", Some(way)));
        }
    }
}

/// How many sequences ended at each tolerated difference, with `SOCKET_WRAPPER_QUIRKS` set to `quirks`.
fn run(quirks: &str, way: Option<Way>) -> BTreeMap<&'static str, u64> {
    let mut tally = BTreeMap::new();
    if body::is_inside() {
        worker::serve(std::env::var_os("SOCKET_WRAPPER_DIR").is_none());
        return tally;
    }
    if !testkit::can_isolate() {
        return tally;
    }
    let (world, this) = (World::default(), std::env::current_exe().unwrap());
    let kernel = world.on_kernel(&this);
    let mut ours = way.map_or_else(|| world.under_library(&this), |way| world.by_way(way));
    ours.env("SOCKET_WRAPPER_QUIRKS", quirks);
    let workers = &mut [kernel, ours].map(Worker::start);
    let (first, count) =
        (setting("SWRAP_SEED", 0), setting("SWRAP_SEQUENCES", 1000) / if way == Some(Way::Relayed) { 10 } else { 1 });
    let shown = std::env::var("SWRAP_SHOW").unwrap_or_default();
    let (mut failures, mut flukes) = (Vec::new(), 0);
    for seed in first..first + count {
        let all: Vec<_> = (0..sequence(seed).len()).collect();
        let Some(difference) = compare(workers, seed, &all) else {
            *tally.entry(NO_DIFFERENCE).or_insert(0) += 1;
            continue;
        };
        let difference = shrink(workers, seed, difference);
        let repeats = |workers| compare(workers, seed, &difference.kept).is_some_and(|it| it.kept == difference.kept);
        match TOLERATED.iter().find(|row| row.name != shown && row.covers(&difference)) {
            Some(row) => *tally.entry(row.name).or_insert(0) += 1,
            None if repeats(workers) => failures.push((seed, difference)),
            None => {
                flukes += 1;
                // Past the runner's capture, so that a run that passes shows it too.
                let _ = write!(std::io::stderr(), "seed {seed} differed once, and not again:\n{difference}");
            }
        }
    }
    println!("{count} sequences with QUIRKS={quirks}, way {way:?}, {flukes} flukes: {tally:#?}");
    failures.sort_by_key(|(_, difference)| difference.kept.len());
    let shortest: String =
        failures.iter().take(40).map(|(seed, difference)| format!("seed {seed}:\n{difference}")).collect();
    assert!(failures.is_empty(), "{} sequences differ. The shortest:\n{shortest}", failures.len());
    assert!(flukes <= 1 + count / SEQUENCES_FOR_EACH_FLUKE, "{flukes} of {count} sequences differed only once");
    tally
}

#[test]
fn the_docs_list_the_tolerated_differences() {
    let page = std::fs::read_to_string(testkit::project().join("doc/differences.md")).unwrap();
    let table = page.split("\n## ").find(|section| section.starts_with("Tolerated by the differential test")).unwrap();
    let listed: Vec<_> = table.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next()).collect();
    assert_eq!(listed, TOLERATED.iter().map(|row| row.name).collect::<Vec<_>>());
}
