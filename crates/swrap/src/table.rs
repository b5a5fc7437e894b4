//! Printing rows, as a table or as JSON. What they hold may come from any program, and must not act on a terminal.

use anyhow::Result;
use serde::Serialize;

/// Columns that are two spaces apart, under their heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let lines: Vec<[String; N]> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| lines.iter().map(|line| line[column].len()).max().unwrap_or(0));
    let line = |cells: &[String; N]| {
        let padded: String =
            cells.iter().zip(widths).take(N - 1).map(|(cell, width)| format!("{cell:width$}  ")).collect();
        format!("{padded}{}\n", cells[N - 1])
    };
    lines.iter().map(line).collect()
}

/// serde_json leaves DEL and the C1 controls as they are, and a terminal may act on those.
pub fn harmless_json(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() && letter != '\n' {
            out += &format!("\\u{:04x}", u32::from(letter))
        } else {
            out.push(letter)
        }
    }
    out
}

pub fn json(value: &impl Serialize) -> Result<String> {
    Ok(harmless_json(&serde_json::to_string_pretty(value)?) + "\n")
}

/// One line of a program's output as plain text. Its colours are left out, and other control codes are spelled.
pub fn plain(line: &[u8]) -> String {
    let line = String::from_utf8_lossy(line);
    let mut rest = line.trim_end_matches(['\r', '\n']);
    let mut out = String::with_capacity(rest.len());
    while let Some(letter) = rest.chars().next() {
        let after_colour =
            |codes: &'_ str| codes.len() - codes.trim_start_matches(|it: char| it.is_ascii_digit() || it == ';').len();
        match rest.strip_prefix("\x1b[").and_then(|codes| codes[after_colour(codes)..].strip_prefix('m')) {
            Some(after) => rest = after,
            None => {
                if letter.is_control() && letter != '\t' {
                    out += &format!("\\x{:02x}", u32::from(letter))
                } else {
                    out.push(letter)
                }
                rest = &rest[letter.len_utf8()..];
            }
        }
    }
    out
}
