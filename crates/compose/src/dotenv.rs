//! `.env` and the files of `env_file`.

use std::collections::BTreeMap;
use std::path::Path;

use crate::text::{self, Place, Result};
use crate::variables::{Expander, Lookup};

pub type Variables = BTreeMap<String, String>;

/// The value up to its closing `quote` with its escapes undone, and the text after it.
fn quoted(text: &str, quote: char) -> Option<(String, &str)> {
    let mut value = String::new();
    let mut letters = text.chars();
    loop {
        match letters.next()? {
            letter if letter == quote => return Some((value, letters.as_str())),
            '\\' => match (quote, letters.next()?) {
                (_, letter) if letter == quote => value.push(letter),
                ('"', 'n') => value.push('\n'),
                ('"', 'r') => value.push('\r'),
                ('"', 't') => value.push('\t'),
                ('"', '\\') => value.push('\\'),
                ('"', '$') => value.push_str("$$"),
                (_, letter) => value.extend(['\\', letter]),
            },
            letter => value.push(letter),
        }
    }
}

/// The value at the start of `text`, whether it may hold variables, and the text after it.
fn value(text: &str) -> std::result::Result<(String, bool, &str), &'static str> {
    let text = text.trim_start_matches([' ', '\t']);
    if let Some(quote) = text.chars().next().filter(|first| ['"', '\''].contains(first)) {
        let (value, rest) = quoted(&text[1..], quote).ok_or("a quote is not closed")?;
        return Ok((value, quote == '"', rest));
    }
    let (line, rest) = text.split_at(text.find('\n').unwrap_or(text.len()));
    Ok((line.split(" #").next().unwrap_or_default().trim_end().into(), true, rest))
}

/// Adds the file's variables to `found`. What `outer` knows outranks them where a value names a variable. In a `raw`
/// file every value is taken as it stands.
pub fn read(path: &Path, raw: bool, outer: Lookup<'_>, expander: &mut Expander, found: &mut Variables) -> Result<()> {
    let text = text::read(path)?;
    let mut rest = text.as_str();
    let mut place = Place::of(path).at(1);
    let mut counted = 0;
    loop {
        rest = rest.trim_start();
        place.line += text[counted..text.len() - rest.len()].matches('\n').count();
        counted = text.len() - rest.len();
        let line = rest.split('\n').next().unwrap_or_default();
        if rest.is_empty() {
            return Ok(());
        } else if line.starts_with('#') {
            rest = &rest[line.len()..];
            continue;
        }
        let end = line.find(['=', ':']).unwrap_or(line.len());
        let name = line[..end]
            .strip_prefix("export")
            .filter(|name| name.starts_with([' ', '\t']))
            .unwrap_or(&line[..end])
            .trim();
        if name.is_empty() || !name.chars().all(|it| it.is_alphanumeric() || "_.-[]".contains(it)) {
            return Err(place.error(format!("'{name}' is no variable's name; a line is NAME=value")));
        }
        let known;
        (known, rest) = match line.get(end + 1..) {
            None => (outer(name), &rest[end..]),
            Some(value) if raw => (Some(value.into()), &rest[line.len()..]),
            Some(_) => {
                let (value, expands, after) = value(&rest[end + 1..]).map_err(|why| place.error(why))?;
                let lookup = |name: &str| outer(name).or_else(|| found.get(name).cloned());
                (
                    Some(if expands {
                        expander.expand(&value, &lookup).map_err(|why| place.error(why))?
                    } else {
                        value
                    }),
                    after,
                )
            }
        };
        found.extend(known.map(|value| (name.into(), value)));
    }
}
