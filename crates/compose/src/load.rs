//! From files and an environment to a project.

use std::path::{self, Path, PathBuf};

use crate::dotenv::{self, Variables};
use crate::merge::{lengthen, merge};
use crate::model::Project;
use crate::node::{Map, Node, Value};
use crate::service::Reading;
use crate::text::{self, Place, Result};
use crate::variables::Expander;
use crate::{project, yaml};

#[derive(Default)]
pub struct Options {
    /// At least one. Each is laid over those before it.
    pub files: Vec<PathBuf>,
    /// In place of the `.env` beside the first file.
    pub env_files: Vec<PathBuf>,
    pub profiles: Vec<String>,
    /// The caller's, which outranks those files.
    pub environment: Variables,
}

/// The files that Compose reads in the current folder when none is named: those in `COMPOSE_FILE`, which `.env` may
/// set, or else the first with a usual name and its override.
pub fn default_files(environment: &Variables) -> Result<Vec<PathBuf>> {
    let mut defaults = Variables::new();
    let first = |names: [&str; 4]| names.into_iter().map(PathBuf::from).find(|path| path.exists());
    let main = first(["compose.yaml", "compose.yml", "docker-compose.yml", "docker-compose.yaml"]);
    let read = dotenv::read(
        Path::new(".env"),
        false,
        &|name| environment.get(name).cloned(),
        &mut Expander::default(),
        &mut defaults,
    );
    // Without a compose file, a folder's `.env` may be meant for something else.
    read.or_else(|error| if main.is_some() && Path::new(".env").is_file() { Err(error) } else { Ok(()) })?;
    if let Some(list) = environment.get("COMPOSE_FILE").or(defaults.get("COMPOSE_FILE")).filter(|list| !list.is_empty())
    {
        return Ok(list.split(':').map(PathBuf::from).collect());
    }
    let overrides = [
        "compose.override.yml",
        "compose.override.yaml",
        "docker-compose.override.yml",
        "docker-compose.override.yaml",
    ];
    Ok(main.into_iter().flat_map(|main| [Some(main), first(overrides)]).flatten().collect())
}

pub fn load(options: &Options) -> Result<Project> {
    read(options).map_err(text::blame_invisible)
}

fn read(options: &Options) -> Result<Project> {
    let first = options.files.first().map_or(Path::new("compose.yaml"), |file| file);
    let beside = first.parent().unwrap_or(Path::new(""));
    let folder = path::absolute(beside.join(".")).map_err(|error| Place::of(first).error(error))?;
    let mut expander = Expander::default();
    let mut defaults = Variables::new();
    let usual = Some(beside.join(".env")).filter(|path| options.env_files.is_empty() && path.is_file());
    for path in options.env_files.iter().chain(&usual) {
        dotenv::read(path, false, &|name| options.environment.get(name).cloned(), &mut expander, &mut defaults)?;
    }
    let given = |name: &str| options.environment.get(name).or(defaults.get(name)).cloned();
    let parse = |path: &PathBuf| yaml::parse(&text::read(path)?, &Place::of(path));
    let documents: Vec<Node> =
        options.files.iter().map(parse).collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    let name = project_name(&documents, &folder, &given)?;
    let lookup =
        |variable: &str| given(variable).or_else(|| (variable == "COMPOSE_PROJECT_NAME").then(|| name.clone()));
    let mut root = Node { value: Value::Map(Map::new()), place: Place::of(first).at(1), ..Node::default() };
    for mut document in documents {
        document.entries("a compose file")?;
        expander.fill(&mut document, &lookup)?;
        if let Value::Map(top) = &mut document.value
            && let Some(Value::Map(services)) = top.get_mut("services").map(|node| &mut node.value)
        {
            services.values_mut().try_for_each(lengthen)?;
        }
        merge(&mut root, document, false);
    }
    if root.entries("a compose file")?.is_empty() {
        return Err(root.error("the file is empty; it needs services"));
    }
    let from_variable = given("COMPOSE_PROFILES").unwrap_or_default().split(',').map(|it| it.trim().into()).collect();
    let profiles = if options.profiles.is_empty() { &from_variable } else { &options.profiles };
    let reading =
        Reading { folder: &folder, lookup: &lookup, expander, ignored: Default::default(), warnings: Vec::new() };
    project::build(&root, name.clone(), profiles, reading)
}

fn project_name(documents: &[Node], folder: &Path, given: &dyn Fn(&str) -> Option<String>) -> Result<String> {
    let mut written = documents.iter().rev().find_map(|document| document.get("name")).cloned();
    written.iter_mut().try_for_each(|node| Expander::default().fill(node, given))?;
    let written = written.map(|node| node.text("name")).transpose()?;
    let of_folder = || folder.file_name().unwrap_or_default().to_string_lossy().into();
    let name: String = given("COMPOSE_PROJECT_NAME").or(written).unwrap_or_else(of_folder);
    let kept: String =
        name.to_lowercase().chars().filter(|it| it.is_ascii_alphanumeric() || "_-".contains(*it)).collect();
    Ok(kept.trim_start_matches(['_', '-']).into())
}
