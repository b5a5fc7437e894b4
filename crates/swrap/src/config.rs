//! Choosing and reading the compose files, and `swrap config`.

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, ValueHint};
use compose::model::Project;
use serde_json::Value;

use crate::{deploy, table};

#[derive(Args)]
pub struct Files {
    /// A compose file; each further one is laid over it [default: compose.yaml, or Compose's other names]
    #[arg(short = 'f', long = "file", value_name = "FILE", value_hint = ValueHint::FilePath)]
    files: Vec<PathBuf>,
    /// Take variables from this file in place of .env
    #[arg(long = "env-file", value_name = "FILE", value_hint = ValueHint::FilePath)]
    env_files: Vec<PathBuf>,
    /// Start this profile's services too [default: $COMPOSE_PROFILES]
    #[arg(long = "profile", value_name = "NAME")]
    profiles: Vec<String>,
}

impl Files {
    /// The project, once all that can be checked without a lab has been. `None` if there is no file.
    pub fn load(&self) -> Result<Option<Project>> {
        let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let environment = env::vars_os().filter_map(as_text).collect();
        let files = if self.files.is_empty() { compose::default_files(&environment)? } else { self.files.clone() };
        if files.is_empty() {
            return Ok(None);
        }
        let options =
            compose::Options { files, env_files: self.env_files.clone(), profiles: self.profiles.clone(), environment };
        let project = compose::load(&options)?;
        deploy::check(&project)?;
        project.warnings.iter().for_each(|warning| eprintln!("swrap: warning: {}", table::plain(warning.as_bytes())));
        Ok(Some(project))
    }
}

/// Adds the lines of a map or list. A scalar is written as JSON has it, which is YAML too.
fn write_yaml(value: &Value, indent: usize, out: &mut String) {
    let is_word = |key: &str| {
        key.starts_with(char::is_alphabetic) && key.chars().all(|it| it.is_ascii_alphanumeric() || "_-.".contains(it))
    };
    let label = |key: &String| if is_word(key) { format!("{key}:") } else { format!("{}:", Value::from(key.as_str())) };
    let entries: Vec<(String, &Value)> = match value {
        Value::Object(map) => map.iter().map(|(key, item)| (label(key), item)).collect(),
        _ => value.as_array().into_iter().flatten().map(|item| ("-".into(), item)).collect(),
    };
    for (label, item) in entries {
        *out += &format!("{:indent$}{label}", "");
        let is_nested = item.as_object().is_some_and(|map| !map.is_empty())
            || item.as_array().is_some_and(|all| all.iter().any(Value::is_object));
        if is_nested {
            out.push('\n');
            write_yaml(item, indent + 2, out);
        } else {
            *out += &format!(" {}\n", table::harmless_json(&item.to_string()));
        }
    }
}

pub fn show(files: &Files, as_json: bool) -> Result<String> {
    let value = files.load()?.context("there is no compose.yaml here; name a file with -f")?.to_json();
    if as_json {
        return table::json(&value);
    }
    let mut out = String::new();
    write_yaml(&value, 0, &mut out);
    Ok(out)
}
