//! Imports run one way, between files as between folders.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use testkit::project;

type Module = Vec<String>;
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// The words and signs of each source file below `folder`, without comments and strings.
fn read(folder: &Path, module: Module, files: &mut BTreeMap<Module, Vec<String>>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let own = if ["mod", "lib", "main"].contains(&stem) {
            module.clone()
        } else {
            [&module[..], &[stem.into()]].concat()
        };
        if path.is_dir() {
            read(&path, own, files);
        } else if path.extension().is_some_and(|ending| ending == "rs") {
            let text = std::fs::read_to_string(&path).unwrap();
            let code = text.lines().flat_map(|line| line.split("//").next().unwrap().split('"').step_by(2));
            let spaced = |letter: char| {
                if letter.is_alphanumeric() || letter == '_' { letter.into() } else { format!(" {letter} ") }
            };
            let spaced: String = code.flat_map(|part| part.chars().chain([' '])).map(spaced).collect();
            files.insert(own, spaced.replace(":  :", "::").split_whitespace().map(String::from).collect());
        }
    }
}

/// The paths of the tree at the front of `words`, which may branch as in a `use`.
fn paths(words: &mut &[String], mut path: Module) -> Vec<Module> {
    loop {
        let word = words.split_off_first().unwrap();
        if word == "{" {
            let mut branches = Vec::new();
            while words[0] != "}" {
                branches.extend(paths(words, path.clone()));
                *words = &words[words.iter().position(|word| word == "," || word == "}").unwrap()..];
                *words = words.strip_prefix(&[",".to_owned()]).unwrap_or(words);
            }
            words.split_off_first();
            return branches;
        }
        match word.as_str() {
            "super" => drop(path.pop()),
            "crate" => path.clear(),
            "self" => {}
            _ => path.push(word.clone()),
        }
        match words.strip_prefix(&["::".to_owned()]) {
            Some(rest) => *words = rest,
            None => return vec![path],
        }
    }
}

/// Every path into its own crate that a file names.
fn named(module: &Module, files: &BTreeMap<Module, Vec<String>>) -> Vec<Module> {
    let (words, mut found) = (&files[module], Vec::<Module>::new());
    for (at, word) in words
        .iter()
        .enumerate()
        .filter(|&(at, _)| words.get(at + 1).is_some_and(|next| next == "::") && (at == 0 || words[at - 1] != "::"))
    {
        let imported = found.iter().find(|path| path.last() == Some(word)).map(|path| path[..path.len() - 1].to_vec());
        let is_own = ["crate", "super"].contains(&word.as_str())
            || files.contains_key(&[&module[..], std::slice::from_ref(word)].concat());
        let nested = at > 0
            && words[..at].iter().rev().take_while(|word| *word != ";").any(|word| word == "use")
            && words[at - 1] != "use";
        if let Some(base) = is_own.then(|| module.clone()).or(imported).filter(|_| !nested) {
            found.extend(paths(&mut &words[at..], base));
        }
    }
    found
}

/// The file that defines `path`, behind any re-export.
fn home(path: &Module, files: &BTreeMap<Module, Vec<String>>) -> Module {
    let module =
        (0..=path.len()).rev().map(|len| path[..len].to_vec()).find(|module| files.contains_key(module)).unwrap();
    let declares = |file: &[String], item: &String| {
        files[file].windows(2).any(|pair| ["fn", "struct"].contains(&pair[0].as_str()) && pair[1] == *item)
    };
    let defines = |inner: &Module, item: &String| {
        inner.last() == Some(item) || inner.last().unwrap() == "*" && declares(&inner[..inner.len() - 1], item)
    };
    let exported = |item: &String| {
        named(&module, files)
            .into_iter()
            .find(|inner| inner.len() > module.len() + 1 && inner.starts_with(&module) && defines(inner, item))
    };
    path.get(module.len()).and_then(exported).map_or(module.clone(), |inner| home(&inner, files))
}

/// What is left when all that leads to no circle has been taken away.
fn circles(mut graph: Graph) -> Vec<String> {
    while let Some(end) = graph
        .iter()
        .find(|(node, next)| !next.iter().any(|it| it != *node && graph.contains_key(it)))
        .map(|(node, _)| node.clone())
    {
        graph.remove(&end);
    }
    graph.keys().map(|module| module.join("::")).collect()
}

fn circles_in(folder: &Path) -> Vec<String> {
    let mut files = BTreeMap::new();
    read(folder, Vec::new(), &mut files);
    let has_children =
        |module: &Module| files.keys().any(|other| other.len() > module.len() && other.starts_with(module));
    let is_only_a_list = |module: &Module| {
        has_children(module) && !files[module].iter().any(|word| ["fn", "struct", "enum"].contains(&word.as_str()))
    };
    let edges = |module: &Module| {
        named(module, &files).iter().map(|path| home(path, &files)).filter(|home| !is_only_a_list(home)).collect()
    };
    let graph: Graph =
        files.keys().filter(|module| !is_only_a_list(module)).map(|module| (module.clone(), edges(module))).collect();
    let mut folders = Graph::new();
    for (from, next) in &graph {
        let top = |module: &Module| module.iter().take(1).cloned().collect::<Module>();
        folders.entry(top(from)).or_default().extend(next.iter().map(top));
    }
    [circles(graph), circles(folders)].concat()
}

#[test]
fn no_files_or_folders_import_each_other_in_a_circle() {
    let crates = project().join("crates").read_dir().unwrap().map(|entry| entry.unwrap().path());
    for folder in crates.chain([project().to_owned()]) {
        assert_eq!(circles_in(&folder.join("src")), [""; 0], "in {folder:?}");
    }
}

#[test]
fn a_circle_is_found_behind_a_re_export_and_an_imported_folder() {
    let world = testkit::World::default();
    std::fs::create_dir(world.path("net/inner")).unwrap();
    for (file, text) in [
        ("lib.rs", "mod inner; mod one; pub use one::Thing;"),
        ("one.rs", "use crate::{inner, other::{self, Name}}; struct Thing; fn f() { inner::two::g() }"),
        ("inner/mod.rs", "pub mod two;"),
        ("inner/two.rs", "use crate::Thing; pub fn g() {}"),
    ] {
        std::fs::write(world.path("net").join(file), text).unwrap();
    }
    assert_eq!(circles_in(&world.path("net")), ["inner::two", "one", "inner", "one"]);
}
