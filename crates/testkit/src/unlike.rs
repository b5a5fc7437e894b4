//! The kernel-compared tests that the lab cannot pass as they are. doc/differences.md has each reason.

use crate::way::Way;

const UNLIKE: &[(Way, &str)] = &[
    // The relay's sockets are two more buffers.
    (Way::Relayed, "readiness::small_buffers_push_back_and_a_full_socket_sleeps"),
];

pub fn is_unlike(way: Way, test: &str) -> bool {
    UNLIKE.contains(&(way, test))
}
