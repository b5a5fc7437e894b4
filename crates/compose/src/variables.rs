//! Filling in `$NAME` and `${NAME:-default}` and its kin.

use std::collections::BTreeSet;

use crate::node::{Node, Value};
use crate::text::{LARGEST_FILE, Result};

const DEEPEST: usize = 32;
/// The most that the variables of one project may expand to.
const MOST_BYTES: usize = 16 << 20;

pub type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

/// What has come of the expansions so far.
#[derive(Default)]
pub struct Expander {
    /// The variables that were used without a value or a default.
    pub unset: BTreeSet<String>,
    bytes: usize,
}

fn name_length(text: &str) -> usize {
    let len = text.find(|it: char| !it.is_ascii_alphanumeric() && it != '_').unwrap_or(text.len());
    if text.starts_with(|first: char| first.is_ascii_digit()) { 0 } else { len }
}

/// The place of the brace that closes the one before `text`.
fn closing_brace(text: &str) -> Option<usize> {
    let mut depth = 1;
    let balanced = text.find(|letter| {
        depth += i32::from(letter == '{') - i32::from(letter == '}');
        depth == 0
    });
    balanced.or_else(|| text.rfind('}'))
}

impl Expander {
    pub fn expand(&mut self, text: &str, lookup: Lookup<'_>) -> std::result::Result<String, String> {
        self.expand_at(text, lookup, 0)
    }

    fn expand_at(&mut self, mut text: &str, lookup: Lookup<'_>, depth: usize) -> std::result::Result<String, String> {
        let mut out = String::new();
        while let Some((before, rest)) = text.split_once('$') {
            let (value, len) = match (rest.strip_prefix('{'), name_length(rest)) {
                (Some(inside), _) => {
                    let end = closing_brace(inside).ok_or("a ${ is not closed; write $$ for a dollar sign")?;
                    (self.braced(&inside[..end], lookup, depth)?, end + 2)
                }
                (None, 0) => ("$".into(), usize::from(rest.starts_with('$'))),
                (None, len) => (self.value_of(&rest[..len], lookup), len),
            };
            out.extend([before, &value]);
            self.bytes += value.len();
            if out.len() > LARGEST_FILE || self.bytes > MOST_BYTES {
                return Err("the variables expand to too much: 1 MiB for a value, and 16 MiB in all".into());
            }
            text = &rest[len..];
        }
        Ok(out + text)
    }

    fn value_of(&mut self, name: &str, lookup: Lookup<'_>) -> String {
        lookup(name).unwrap_or_else(|| {
            self.unset.insert(name.into());
            String::new()
        })
    }

    fn braced(&mut self, inside: &str, lookup: Lookup<'_>, depth: usize) -> std::result::Result<String, String> {
        let (name, rest) = inside.split_at(name_length(inside));
        let malformed = || format!("${{{inside}}} is no variable; write $$ for a dollar sign");
        if name.is_empty() || depth > DEEPEST {
            return Err(malformed());
        }
        if rest.is_empty() {
            return Ok(self.value_of(name, lookup));
        }
        // With a colon, an empty value counts as none.
        let value = lookup(name).filter(|value| !(rest.starts_with(':') && value.is_empty()));
        let (operator, argument) = rest.strip_prefix(':').unwrap_or(rest).split_at_checked(1).ok_or_else(malformed)?;
        match (operator, value) {
            ("-" | "?", Some(value)) => Ok(value),
            ("-", None) | ("+", Some(_)) => self.expand_at(argument, lookup, depth + 1),
            ("+", None) => Ok(String::new()),
            ("?", None) => {
                Err(format!("the variable {name} needs a value: {}", self.expand_at(argument, lookup, depth + 1)?))
            }
            _ => Err(malformed()),
        }
    }

    /// Fills the variables in, in every value but in no key.
    pub fn fill(&mut self, node: &mut Node, lookup: Lookup<'_>) -> Result<()> {
        match &mut node.value {
            Value::Null => Ok(()),
            Value::Scalar(text) => {
                self.expand(text, lookup).map(|filled| *text = filled).map_err(|why| node.place.error(why))
            }
            Value::List(items) => items.iter_mut().try_for_each(|item| self.fill(item, lookup)),
            Value::Map(map) => map.values_mut().try_for_each(|item| self.fill(item, lookup)),
        }
    }
}
