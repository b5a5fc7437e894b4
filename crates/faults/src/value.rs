//! Values with units, in the spellings of tc and Toxiproxy. Each error says what a good value looks like.

use std::time::Duration;

pub type Parsed<T> = Result<T, &'static str>;

/// A number that is not negative, and the unit after it.
fn split(word: &str) -> Option<(f64, &str)> {
    let word = word.trim();
    let (number, unit) = word.split_at(word.find(|it: char| !it.is_ascii_digit() && it != '.').unwrap_or(word.len()));
    Some((number.parse().ok()?, unit.trim_start()))
}

pub fn duration(word: &str) -> Parsed<Duration> {
    const LONGEST: Duration = Duration::from_secs(366 * 86_400);
    // A capital M is a month to some and a minute to others.
    if word.split(|it: char| !it.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M is ambiguous: write m or min for minutes, and ms for milliseconds");
    }
    let of_tc = |(number, unit): (f64, &str)| {
        let per_second = match unit.to_ascii_lowercase().as_str() {
            "s" | "sec" | "secs" => 1.0,
            "ms" | "msec" | "msecs" => 1e3,
            "us" | "µs" | "usec" | "usecs" => 1e6,
            "" if number == 0.0 => 1.0,
            _ => return None,
        };
        Duration::try_from_secs_f64(number / per_second).ok()
    };
    let time = split(word).and_then(of_tc).or_else(|| humantime::parse_duration(word).ok());
    Some(time.ok_or("a time is a number with a unit, as in 80ms or 1.5s")?)
        .filter(|&time| time <= LONGEST)
        .ok_or("a time is a year at most")
}

/// A share, as a fraction. A bare number is refused, since tc takes it for percent and Toxiproxy for a fraction.
pub fn probability(word: &str) -> Parsed<f64> {
    match split(word) {
        Some((percent @ ..=100.0, "%")) | Some((percent @ 0.0, "")) => Ok(percent / 100.0),
        _ => Err("a share is 0% to 100%, with the sign"),
    }
}

/// The factor of a unit's prefix, and the rest of the unit.
fn scale(unit: &str) -> (f64, &str) {
    let mut letters = unit.chars();
    let Some(power) = letters.next().and_then(|first| "kmgt".find(first.to_ascii_lowercase())) else {
        return (1.0, unit);
    };
    let (base, rest) =
        letters.as_str().strip_prefix(['i', 'I']).map_or((1000_f64, letters.as_str()), |rest| (1024.0, rest));
    (base.powi(power as i32 + 1), rest)
}

/// Bits per second. As in tc, `mbps` counts bytes; `Mbps` counts bits, as everywhere else.
pub fn rate(word: &str) -> Parsed<u64> {
    let bits = split(word).and_then(|(number, unit)| {
        let (factor, rest) = scale(unit);
        let bits = match rest {
            "bps" if !unit.starts_with(char::is_uppercase) => 8.0,
            "B/s" | "Bps" | "BPS" | "B/S" | "byte/s" | "bytes/s" => 8.0,
            _ => ["bit", "bits", "bit/s", "bits/s", "b/s", "bps"]
                .contains(&rest.to_ascii_lowercase().as_str())
                .then_some(1.0)?,
        };
        Some(number * factor * bits)
    });
    bits.filter(|bits| (8.0..1e15).contains(bits))
        .map(|bits| bits as u64)
        .ok_or("a rate is a byte a second or more, with a unit, as in 8mbit or 64kB/s")
}

/// A number of bytes.
pub fn size(word: &str) -> Parsed<u64> {
    let bytes = split(word).and_then(|(number, unit)| {
        let (factor, rest) = scale(unit);
        ["", "b", "byte", "bytes"].contains(&rest.to_ascii_lowercase().as_str()).then_some(number * factor)
    });
    let whole = |bytes: &f64| (bytes - bytes.round()).abs() < 1e-6 && *bytes < 1e18;
    bytes.filter(whole).map(|bytes| bytes.round() as u64).ok_or("a size is a whole number of bytes, as in 1000 or 64kB")
}

/// A rate in a form that `rate` reads back.
pub fn show_rate(bits: u64) -> String {
    let units = [(1_000_000_000, "gbit"), (1_000_000, "mbit"), (1000, "kbit")];
    let (factor, unit) = units.into_iter().find(|&(factor, _)| bits.is_multiple_of(factor)).unwrap_or((1, "bit"));
    format!("{}{unit}", bits / factor)
}

/// A time in a form that `duration` reads back.
pub fn show_duration(time: Duration) -> String {
    match time.as_micros() {
        whole if whole % 1_000_000 == 0 => format!("{}s", time.as_secs()),
        micros => format!("{}ms", micros as f64 / 1e3),
    }
}

/// Joins each number to a unit that follows it as a word of its own, as in `200 ms`.
pub fn join_units(words: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut joined: Vec<String> = Vec::new();
    let mut takes_hosts = false;
    for word in words {
        let number = joined.last().map(|last| last.rsplit('=').next().unwrap_or_default());
        let is_number = number.and_then(split).is_some_and(|(_, unit)| unit.is_empty());
        let one = format!("1{word}");
        let is_unit = word.starts_with(|it: char| it.is_alphabetic() || it == '%')
            && (word == "M"
                || duration(&one).is_ok()
                || probability(&one).is_ok()
                || size(&one).is_ok()
                || rate(&format!("8{word}")).is_ok());
        if word.starts_with("--") {
            // The second list of `--between 10 m` is a host's name.
            takes_hosts = word == "--between";
        }
        match joined.last_mut() {
            Some(last) if is_number && is_unit && !takes_hosts => last.push_str(&word),
            _ => joined.push(word),
        }
    }
    joined
}
