//! The kernel-compared tests that cannot pass in the lab. doc/differences.md has each reason.

use crate::lab::Way;

const UNLIKE: &[(Way, &str, &[&str])] = &[];

pub fn is_unlike(way: Way, test: &str) -> bool {
    UNLIKE.iter().any(|(own, _reason, tests)| *own == way && tests.contains(&test))
}
