//! From YAML text to nodes, with anchors and merge keys resolved.

use std::collections::HashMap;

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput, Tag};

use crate::node::{Map, Merging, Node, Value};
use crate::text::{Place, Result};

/// The bounds on a file once its aliases are expanded.
const MOST_VALUES: usize = 100_000;
const MOST_BYTES: usize = 16 << 20;
const DEEPEST: usize = 64;

/// What a node and all below it add to a file.
#[derive(Clone, Copy, Default)]
struct Size {
    values: usize,
    bytes: usize,
}

struct Reader<'a> {
    parser: Parser<'a, StrInput<'a>>,
    file: Place,
    text: &'a str,
    anchors: HashMap<usize, (Node, Size)>,
    size: Size,
}

/// The documents of a file.
pub fn parse(text: &str, file: &Place) -> Result<Vec<Node>> {
    let mut reader = Reader {
        parser: Parser::new_from_str(text),
        file: file.clone(),
        text,
        anchors: HashMap::new(),
        size: Size::default(),
    };
    let mut documents = Vec::new();
    loop {
        match reader.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, place) => documents.push(reader.node(event, place, 0)?),
        }
    }
}

/// A scalar without quotes, as Compose prints it once it has taken it for a number or a boolean. `None` for null.
fn plain(text: &str) -> Option<String> {
    let digits = text.replace('_', "");
    let (sign, unsigned) = digits.strip_prefix('-').map_or((1, digits.trim_start_matches('+')), |rest| (-1, rest));
    let radixes = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let whole = |(prefix, radix)| u64::from_str_radix(unsigned.strip_prefix(prefix)?, radix).ok();
    let is_numeric =
        !text.starts_with('_') && unsigned.starts_with(|first: char| first.is_ascii_digit() || first == '.');
    Some(match text {
        "" | "~" | "null" | "Null" | "NULL" => return None,
        "True" | "TRUE" | "False" | "FALSE" => text.to_ascii_lowercase(),
        _ if !is_numeric => text.into(),
        _ => match (radixes.into_iter().find_map(whole), digits.parse::<f64>()) {
            (Some(number), _) => (sign * i128::from(number)).to_string(),
            (None, Ok(number)) if number.abs() < 1e21 => number.to_string(),
            _ => text.into(),
        },
    })
}

fn merging(tag: Option<&Tag>) -> Merging {
    match tag.map(|tag| tag.suffix.as_str()) {
        Some("reset") => Merging::Removes,
        Some("override") => Merging::Replaces,
        _ => Merging::Usual,
    }
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Place)> {
        match self.parser.next() {
            Some(Ok((event, span))) => Ok((event, self.file.at(span.start.line()))),
            Some(Err(error)) => {
                let line = error.marker().line().clamp(1, self.text.lines().count().max(1));
                let has_tab =
                    self.text.lines().nth(line - 1).is_some_and(|it| it.trim_start_matches(' ').starts_with('\t'));
                Err(self.file.at(line).error(if has_tab {
                    "YAML is indented with spaces, and this is a tab"
                } else {
                    error.info()
                }))
            }
            None => Err(self.file.error("the file ends too early")),
        }
    }

    fn grow(&mut self, Size { values, bytes }: Size, place: &Place) -> Result<()> {
        self.size = Size { values: self.size.values + values, bytes: self.size.bytes + bytes };
        match self.size {
            Size { values, .. } if values > MOST_VALUES => {
                Err(place.error("the file has over 100,000 values once its aliases are expanded"))
            }
            Size { bytes, .. } if bytes > MOST_BYTES => {
                Err(place.error("the file is over 16 MiB once its aliases are expanded"))
            }
            _ => Ok(()),
        }
    }

    fn node(&mut self, event: Event<'a>, place: Place, depth: usize) -> Result<Node> {
        if depth > DEEPEST {
            return Err(place.error(format!("values lie more than {DEEPEST} deep in each other")));
        }
        let before = self.size;
        let (value, anchor, tag) = match event {
            Event::Alias(anchor) => return self.alias(anchor, &place, depth),
            Event::Scalar(text, style, anchor, tag) => {
                self.grow(Size { values: 0, bytes: text.len() }, &place)?;
                let is_plain = style == ScalarStyle::Plain && tag.as_ref().is_none_or(|tag| tag.suffix != "str");
                (
                    if is_plain { plain(&text) } else { Some(text.into()) }.map_or(Value::Null, Value::Scalar),
                    anchor,
                    tag,
                )
            }
            Event::SequenceStart(anchor, tag) => (Value::List(self.list(depth)?), anchor, tag),
            Event::MappingStart(anchor, tag) => (Value::Map(self.map(depth)?), anchor, tag),
            _ => return Err(place.error("a value is missing")),
        };
        self.grow(Size { values: 1, bytes: 0 }, &place)?;
        let node = Node { value, place, merging: merging(tag.as_deref()) };
        if anchor != 0 {
            let size = Size { values: self.size.values - before.values, bytes: self.size.bytes - before.bytes };
            self.anchors.insert(anchor, (node.clone(), size));
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, place: &Place, depth: usize) -> Result<Node> {
        fn height(node: &Node) -> usize {
            let below = match &node.value {
                Value::List(items) => items.iter().map(height).max(),
                Value::Map(map) => map.values().map(height).max(),
                _ => None,
            };
            below.map_or(0, |below| below + 1)
        }
        let (node, size) =
            self.anchors.get(&anchor).cloned().ok_or_else(|| place.error("an alias lies inside its own anchor"))?;
        if depth + height(&node) > DEEPEST {
            return Err(place.error(format!("values lie more than {DEEPEST} deep in each other")));
        }
        self.grow(size, place).map(|()| node)
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Node>> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(items),
                (event, place) => items.push(self.node(event, place, depth + 1)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Map> {
        let mut map = Map::new();
        let mut merged = Vec::new();
        loop {
            let (event, place) = self.next()?;
            let key = match &event {
                Event::MappingEnd => break,
                Event::Scalar(text, _, 0, _) => text.to_string(),
                _ => self.node(event, place.clone(), depth + 1)?.text("a key")?,
            };
            self.grow(Size { values: 0, bytes: key.len() }, &place)?;
            let (event, value_place) = self.next()?;
            let node = Node { place: place.clone(), ..self.node(event, value_place, depth + 1)? };
            if key == "<<" {
                merged.extend(if let Value::List(all) = node.value { all } else { vec![node] });
            } else if let Some(first) = map.insert(key.clone(), node) {
                return Err(place.error(format!("{key} is there twice; the first is on line {}", first.place.line)));
            }
        }
        // A map's own keys outrank those that it merges in, and an earlier map outranks a later one.
        for source in merged {
            for (key, node) in source.entries("what follows <<")? {
                map.entry(key.into()).or_insert_with(|| node.clone());
            }
        }
        Ok(map)
    }
}
