//! Compose files: good ones mean what they mean to Docker Compose, and bad ones get an error that names their line.

use std::fs;
use std::path::{Path, PathBuf};

use compose::{Options, load};
use serde_json::{Value, json};
use testkit::Random;

fn samples() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/files")
}

/// What Docker Compose has said of each sample. `tests/compose` asks it.
fn expected() -> serde_json::Map<String, Value> {
    serde_json::from_slice(&fs::read(samples().join("expected.json")).unwrap()).unwrap()
}

/// A copy of the samples in which `save` has made each file's bytes. Its last name is the project's.
fn copy(save: impl Fn(&str) -> Vec<u8>) -> (tempfile::TempDir, PathBuf) {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("files");
    fs::create_dir(&folder).unwrap();
    for entry in fs::read_dir(samples()).unwrap().flatten() {
        fs::write(folder.join(entry.file_name()), save(&fs::read_to_string(entry.path()).unwrap())).unwrap();
    }
    (scratch, folder)
}

fn read(text: &str) -> Result<Value, String> {
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("c.yaml");
    fs::write(&file, text).unwrap();
    let project = load(&Options { files: vec![file], ..Options::default() });
    project.map(|project| project.to_json()).map_err(|error| format!("{}: {}", error.place.line, error.cause))
}

#[test]
fn each_sample_means_what_it_means_to_compose_however_it_was_saved() {
    let ways: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| if text.contains("- |") { text.into() } else { text.trim_end_matches('\n').into() },
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    assert!(expected().len() >= 25);
    for (way, save) in ways.into_iter().enumerate() {
        let (_scratch, folder) = copy(save);
        for (name, wanted) in expected() {
            let files = ["yaml", "override.yaml"].map(|ending| folder.join(format!("{name}.{ending}")));
            let files = files.into_iter().filter(|file| file.exists()).collect();
            let got = load(&Options { files, ..Options::default() }).unwrap().to_json();
            assert_eq!(json!({"services": got["services"], "networks": got["networks"]}), wanted, "{name}, way {way}");
        }
    }
}

#[test]
fn x_swrap_overrides_a_services_keys() {
    let text = "services:\n  a:\n    command: in-image\n    ports: [1:1]\n    environment: [A=1, B=2]\n    \
        x-swrap: {command: here, ports: [2:2], environment: [B=3]}\n";
    let service = &read(text).unwrap()["services"]["a"];
    assert_eq!([&service["command"], &service["environment"]], [&json!(["here"]), &json!({"A": "1", "B": "3"})]);
    assert_eq!((&service["ports"][0]["target"], &service["ports"][1]), (&json!(2), &Value::Null));
}

#[test]
fn a_bad_file_is_refused_with_its_line_and_cause() {
    for (rest, line, cause) in [
        ("  b: {image: x}", 3, "b has no command"),
        ("  b:\n    comand: x", 4, "did you mean command?"),
        ("\tb: {}", 3, "tab"),
        ("  b:\n    command:\u{a0}x", 3, "line 4 has a no-break space"),
        ("  a: {command: y}", 3, "twice"),
        ("  b:\n    command: x\n    ports: [80:http]", 5, "'80:http' is no port"),
        ("  b:\n    command: x\n    ports: [70000]", 5, "no port"),
        ("  b:\n    command: x 'y", 4, "quote"),
        ("  b:\n    command: ${A:?set it}", 4, "set it"),
        ("  b:\n    command: ${", 4, "not closed"),
        ("  b:\n    command: x\n    depends_on: [c]\n  c:\n    command: x\n    depends_on: [b]", 8, "b -> c -> b"),
        ("  b:\n    command: x\n    depends_on:\n      a: {condition: service_healthy}", 6, "no healthcheck"),
        ("  b:\n    command: x\n    networks: [back]", 3, "back"),
        ("  b:\n    command: x\n    stop_grace_period: 10", 5, "a time such as"),
        ("  b:\n    command: x\n    env_file: absent", 5, "missing"),
        ("  b:\n    command: x\n    scale: 300", 3, "253 hosts"),
        ("  b: &b {x-b: *b}", 3, "its own anchor"),
        (&format!("x-deep: {}{}", "[".repeat(100), "]".repeat(100)), 3, "deep"),
        (&format!("x-a: &a [{}]\nx-b: [{}]", "1,".repeat(1000), "*a,".repeat(100)), 4, "100,000"),
        (&format!("#{}", "x".repeat(1 << 20)), 0, "1 MiB"),
    ] {
        let error = read(&format!("services:\n  a: {{command: x}}\n{rest}\n")).unwrap_err();
        assert!(error.starts_with(&format!("{line}: ")) && error.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_mangled_file_gives_a_project_or_an_error() {
    const PIECES: [&str; 24] = [
        "${",
        "}",
        "$",
        ":",
        "-",
        "\"",
        "'",
        "\\",
        "\n",
        "  ",
        "[",
        "]",
        "{",
        "&a ",
        "*a",
        "<<: ",
        "!reset ",
        "é",
        "99999999999",
        "~",
        "#",
        "=",
        "|",
        "\n---\n",
    ];
    let (_scratch, folder) = copy(|text| text.into());
    let mut names: Vec<_> = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    names.retain(|path| !path.ends_with("expected.json"));
    names.sort();
    let mut good = 0;
    let rounds = testkit::setting("SWRAP_SEQUENCES", 5000);
    for seed in 0..rounds {
        let random = &mut Random(seed);
        let path = &names[random.below(names.len())];
        let original = fs::read_to_string(path).unwrap();
        let mut letters: Vec<char> = original.chars().collect();
        for _ in 0..=random.below(4) {
            let at = random.below(letters.len() + 1);
            letters.splice(at..letters.len().min(at + random.below(3)), random.pick(&PIECES).chars());
        }
        fs::write(path, String::from_iter(letters)).unwrap();
        let is_yaml = path.extension().is_some_and(|ending| ending == "yaml");
        let files = vec![if is_yaml { path.clone() } else { folder.join("09-env-file.yaml") }];
        match load(&Options { files, ..Options::default() }) {
            Ok(project) => good += u64::from(project.to_json().is_object()),
            Err(error) => assert!(error.place.line > 0 && !error.cause.is_empty(), "seed {seed}: {error}"),
        }
        fs::write(path, original).unwrap();
    }
    assert!((rounds / 20..rounds * 9 / 10).contains(&good), "{good}");
}
