//! A YAML value that knows its place in its file.

use indexmap::IndexMap;

use crate::text::{Error, Place, Result};

pub type Map = IndexMap<String, Node>;

#[derive(Clone, Debug, Default)]
pub enum Value {
    #[default]
    Null,
    /// A string, number or boolean, as Compose would print it.
    Scalar(String),
    List(Vec<Node>),
    Map(Map),
}

/// What a value does to the one at the same place in an earlier file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Merging {
    #[default]
    Usual,
    /// `!reset`
    Removes,
    /// `!override`
    Replaces,
}

/// The value of a map has the place of its key.
#[derive(Clone, Debug, Default)]
pub struct Node {
    pub value: Value,
    pub place: Place,
    pub merging: Merging,
}

impl Node {
    /// Another value at this one's place.
    pub fn with(&self, value: Value) -> Self {
        Self { value, place: self.place.clone(), merging: Merging::Usual }
    }

    pub fn is_null(&self) -> bool {
        matches!(self.value, Value::Null)
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        self.place.error(cause)
    }

    /// The value of `key`, unless that is empty.
    pub fn get(&self, key: &str) -> Option<&Self> {
        let Value::Map(map) = &self.value else { return None };
        map.get(key).filter(|node| !node.is_null())
    }

    /// What `read` makes of the value of `key`. It is given the key too, for its errors.
    pub fn optional<T>(&self, key: &str, read: impl FnOnce(&Self, &str) -> Result<T>) -> Result<Option<T>> {
        self.get(key).map(|node| read(node, key)).transpose()
    }

    pub fn entries(&self, what: &str) -> Result<Vec<(&str, &Self)>> {
        match &self.value {
            Value::Null => Ok(Vec::new()),
            Value::Map(map) => Ok(map.iter().map(|(key, node)| (key.as_str(), node)).collect()),
            _ => Err(self.error(format!("{what} must be a map, with a key before each colon"))),
        }
    }

    pub fn items(&self, what: &str) -> Result<&[Self]> {
        match &self.value {
            Value::Null => Ok(&[]),
            Value::List(items) => Ok(items),
            _ => Err(self.error(format!("{what} must be a list"))),
        }
    }

    pub fn text(&self, what: &str) -> Result<String> {
        match &self.value {
            Value::Scalar(text) => Ok(text.clone()),
            Value::Map(_) => Err(self.error(format!("{what} must be a string; put quotes around one that holds ': '"))),
            _ => Err(self.error(format!("{what} must be a string"))),
        }
    }

    pub fn texts(&self, what: &str) -> Result<Vec<String>> {
        self.items(what)?.iter().map(|item| item.text(&format!("each item of {what}"))).collect()
    }

    pub fn number(&self, what: &str) -> Result<u32> {
        let text = self.text(what)?;
        text.parse().map_err(|_| self.error(format!("{what} must be a whole number, and is '{text}'")))
    }

    pub fn switch(&self, what: &str) -> Result<bool> {
        match self.text(what)?.to_ascii_lowercase().as_str() {
            "true" | "yes" | "y" | "on" => Ok(true),
            "false" | "no" | "n" | "off" => Ok(false),
            other => Err(self.error(format!("{what} must be true or false, and is '{other}'"))),
        }
    }
}
