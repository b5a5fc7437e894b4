//! Reading a file that a person has saved, and saying where in it something is wrong.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

pub const LARGEST_FILE: usize = 1 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Place {
    pub file: Arc<str>,
    /// From 1, or 0 for the file as a whole.
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.line == 0 { out.write_str(&self.file) } else { write!(out, "{}:{}", self.file, self.line) }
    }
}

#[derive(Debug)]
pub struct Error {
    pub place: Place,
    pub cause: String,
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.place, self.cause)
    }
}

impl std::error::Error for Error {}

pub type Result<T> = std::result::Result<T, Error>;

impl Place {
    pub fn of(path: &Path) -> Self {
        Self { file: path.strip_prefix(".").unwrap_or(path).display().to_string().into(), line: 0 }
    }

    pub fn at(&self, line: usize) -> Self {
        Self { file: self.file.clone(), line }
    }

    pub fn error(&self, cause: impl fmt::Display) -> Error {
        Error { place: self.clone(), cause: cause.to_string() }
    }
}

/// The file's text, with no byte-order mark and with plain newlines.
pub fn read(path: &Path) -> Result<String> {
    let place = Place::of(path);
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(LARGEST_FILE as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| place.error(error))?;
    if bytes.len() > LARGEST_FILE {
        return Err(place.error("the file is larger than 1 MiB"));
    }
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| place.error("the file begins like UTF-16, and is not"))
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        all => str::from_utf8(all).map(String::from).map_err(|error| {
            let line = 1 + all[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            place.at(line).error("this is not UTF-8; save the file in that encoding")
        })?,
    };
    if let Some(index) = text.lines().position(|line| line.contains('\0')) {
        return Err(place.at(index + 1).error("the line holds a zero byte; save the file as UTF-8"));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Text that was pasted from a page may have a no-break space after a key, which nobody can see. YAML then stumbles on
/// that line or on one next to it.
pub fn blame_invisible(error: Error) -> Error {
    let path = Path::new(&*error.place.file);
    // A pipe cannot be read again.
    let text = path.is_file().then(|| read(path).ok()).flatten().unwrap_or_default();
    let is_near = |number: usize| number.abs_diff(error.place.line) <= 1;
    match text.lines().zip(1..).find(|&(line, number)| is_near(number) && line.contains(":\u{a0}")) {
        Some((_, number)) => {
            error.place.error(format!("{}; line {number} has a no-break space after a colon", error.cause))
        }
        None => error,
    }
}
