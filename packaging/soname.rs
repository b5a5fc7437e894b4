//! For the build scripts of both libraries.

use std::path::Path;

/// Gives `library` the soname `<library>.0`, and links that name to it in the build directory, so that a program
/// linked against the library there also finds it there.
pub fn set(library: &str) {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{library}.0");
    let out = std::env::var_os("OUT_DIR").unwrap_or_default();
    if let Some(profile) = Path::new(&out).ancestors().nth(3) {
        // It exists already in every build but the first.
        let _ = std::os::unix::fs::symlink(library, profile.join(format!("{library}.0")));
    }
}
