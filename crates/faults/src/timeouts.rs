//! When an end gives up on a connection that has fallen silent, by Linux's rules.

use std::time::Duration;

use wire::relay::Timeouts;

/// What the fifteen retransmissions of `tcp_retries2` add up to.
const USUAL_LIMIT: Duration = Duration::from_millis(924_600);

/// `heard` is the time of the last traffic, `cut` that of the fault, and `unanswered` that of the first data since.
pub fn deadline(timeouts: Timeouts, heard: Duration, cut: Duration, unanswered: Option<Duration>) -> Option<Duration> {
    let chosen = (timeouts.user_timeout > 0).then(|| Duration::from_millis(timeouts.user_timeout.into()));
    if let Some(sent) = unanswered {
        return Some(sent + chosen.unwrap_or(USUAL_LIMIT));
    }
    let [idle, interval, count] = timeouts.keepalive.map(u64::from);
    // The probes before the fault were answered.
    let answered = heard + Duration::from_secs(cut.saturating_sub(heard).as_secs().checked_div(idle)? * idle);
    let probes = chosen.map_or(count, |limit| limit.as_secs().saturating_sub(idle).div_ceil(interval.max(1)).max(1));
    Some(answered + Duration::from_secs((idle + probes * interval).min(1 << 32)))
}
