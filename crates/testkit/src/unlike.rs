//! The kernel-compared tests that the lab cannot pass as they are. doc/differences.md has each reason.

use crate::way::Way;

/// Under the seal these run with a capture, without which the supervisor sees no `read` or `write` of a stream.
const NEED_WATCHING: &[&str] = &[
    "descriptors::an_inherited_connection_sees_its_peer_abort",
    "races::a_write_during_a_connect_fails_or_arrives",
    "readiness::an_abort_is_an_error_until_that_is_taken",
    "readiness::small_buffers_still_take_many_small_writes",
    "streams::a_peer_that_finished_before_it_closed_gives_an_end_and_no_reset",
    "streams::a_refused_connect_polls_as_an_error_until_that_is_taken",
    "streams::a_reset_that_cuts_a_wait_for_all_short_is_still_reported",
    "streams::an_abort_touches_no_later_connection_between_the_same_ports",
    "streams::closing_with_data_unread_resets_the_peer",
    "streams::closing_without_linger_resets_the_peer_after_its_data",
    "streams::dissolving_a_connection_resets_the_peer",
    "streams::linger_is_inherited_and_holds_for_a_killed_process",
    "streams::only_the_second_write_to_a_closed_peer_raises_sigpipe",
];

/// A name that ends in `::` stands for a module.
const UNLIKE: &[(Way, &str)] = &[
    // The relay's sockets are two more buffers.
    (Way::Relayed, "readiness::small_buffers_push_back_and_a_full_socket_sleeps"),
    // epoll, `select` and a wait with a signal mask see the Unix socket.
    (Way::Sealed, "epoll::"),
    (Way::Sealed, "corners::"),
    (Way::Sealed, "readiness::a_connect_stays_pending_behind_a_full_backlog"),
    (Way::Sealed, "readiness::a_deferred_connection_shows_when_it_speaks"),
    (Way::Sealed, "readiness::the_low_water_mark_counts"),
    (Way::Sealed, "sandbox::an_allow_list_never_trips_on_the_librarys_calls"),
    (Way::Sealed, "readiness::a_reader_that_has_paused_sleeps_and_still_hears_of_a_reset"),
    (Way::Sealed, "readiness::a_signal_mask_holds_for_the_whole_of_a_wait"),
    (Way::Sealed, "readiness::an_event_loop_can_write_until_the_buffer_is_full"),
    (Way::Sealed, "sandbox::a_filter_from_before_exec_is_passed_and_still_judges"),
    (Way::Sealed, "streams::epoll_keeps_watching_a_socket_that_tries_again"),
    // A UDP socket that is moved to a low number is written to unseen.
    (Way::Sealed, "readiness::a_shell_can_send_more_than_a_queue_holds"),
    // No interface can be changed.
    (Way::Sealed, "limits::an_interface_can_be_configured_through_a_socket"),
    // A variable that the process sets for itself is not seen.
    (Way::Sealed, "quirks::none_gives_what_linux_does"),
    (Way::Sealed, "readiness::a_refusal_is_an_error_and_no_datagram"),
];

pub fn is_unlike(way: Way, test: &str) -> bool {
    UNLIKE.iter().any(|&(own, name)| own == way && test.starts_with(name))
}

pub fn needs_watching(test: &str) -> bool {
    NEED_WATCHING.contains(&test)
}
