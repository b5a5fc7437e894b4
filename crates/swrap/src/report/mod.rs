//! `swrap report`: a run as one page, with no script and nothing to fetch.

mod page;
mod run;
mod timeline;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use lab::folder::Folder;

use crate::events::Reader;

pub fn write(folder: &Folder, file: &Path) -> Result<String> {
    let mut run = run::Run::default();
    let mut reader = Reader::new(folder)?;
    while let Some((event, _)) = reader.next()? {
        run.add(event);
    }
    let page = page::page(&run, &folder.logs().unwrap_or_default());
    fs::write(file, page).with_context(|| file.display().to_string()).map(|()| String::new())
}
