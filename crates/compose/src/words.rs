//! Values that Compose writes as one string: a command line and a length of time.

use std::time::Duration;

/// The words of a command, and the operator at which Compose stops reading it, if there is one. No shell is involved.
pub fn split(line: &str) -> Result<(Vec<String>, Option<char>), &'static str> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    // The letter that ends the quotes or the substitution in which spaces do not split.
    let mut closer = None;
    let mut letters = line.chars();
    while let Some(letter) = letters.next() {
        let kept = match (letter, closer) {
            ('\\', _) if closer != Some('\'') => Some(letters.next().ok_or("it ends in a backslash")?),
            (_, Some(end)) if letter == end => closer.take().filter(|end| "`)".contains(*end)),
            (_, Some(_)) => Some(letter),
            ('"' | '\'' | '`', None) => {
                closer = Some(letter);
                Some(letter).filter(|&letter| letter == '`')
            }
            ('(', None) if word.as_ref().is_some_and(|word| word.ends_with('$')) => {
                closer = Some(')');
                Some(letter)
            }
            ('(' | ')', None) => return Err("a parenthesis needs quotes around it"),
            (';' | '&' | '|' | '<' | '>', None) => {
                let is_descriptor =
                    |word: &String| letter == '>' && word.starts_with(|first: char| first.is_ascii_digit());
                words.extend(word.filter(|word| !is_descriptor(word)));
                return Ok((words, Some(letter)));
            }
            (' ' | '\t' | '\n' | '\r', None) => {
                words.extend(word.take());
                continue;
            }
            _ => Some(letter),
        };
        word.get_or_insert_default().extend(kept);
    }
    words.extend(word);
    if closer.is_some() { Err("a quote is not closed") } else { Ok((words, None)) }
}

/// Reads a time such as `1m30s`.
pub fn duration(text: &str) -> Option<Duration> {
    const UNITS: [(&str, f64); 9] = [
        ("ns", 1.0),
        ("us", 1e3),
        ("µs", 1e3),
        ("ms", 1e6),
        ("s", 1e9),
        ("m", 6e10),
        ("h", 3.6e12),
        ("d", 8.64e13),
        ("w", 6.048e14),
    ];
    let is_digit = |letter: char| letter.is_ascii_digit() || letter == '.';
    let mut nanoseconds = 0.0;
    let mut rest = Some(text).filter(|text| !text.is_empty())?;
    while !rest.is_empty() && text != "0" {
        let (number, after) = rest.split_at(rest.find(|letter| !is_digit(letter))?);
        let unit;
        (unit, rest) = after.split_at(after.find(is_digit).unwrap_or(after.len()));
        nanoseconds += number.parse::<f64>().ok()? * UNITS.iter().find(|(word, _)| *word == unit)?.1;
    }
    (nanoseconds < i64::MAX as f64).then(|| Duration::from_nanos(nanoseconds.round() as u64))
}

/// A time as Compose prints it.
pub fn show_duration(time: Duration) -> String {
    let nanoseconds = time.as_nanos() as f64;
    let seconds = (time.as_nanos() % 60_000_000_000) as f64 / 1e9;
    match time.as_secs() {
        0 if time.is_zero() => "0s".into(),
        0 if nanoseconds < 1e3 => format!("{nanoseconds}ns"),
        0 if nanoseconds < 1e6 => format!("{}µs", nanoseconds / 1e3),
        0 => format!("{}ms", nanoseconds / 1e6),
        1..60 => format!("{seconds}s"),
        whole @ 60..3600 => format!("{}m{seconds}s", whole / 60),
        whole => format!("{}h{}m{seconds}s", whole / 3600, whole / 60 % 60),
    }
}
