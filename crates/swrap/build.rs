//! Builds the two libraries and the loader that the command carries. Stable Cargo cannot depend on a shared object, so
//! it is run again.

use std::env;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    let project = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let (out, target) = (PathBuf::from(env::var_os("OUT_DIR").ok_or("no OUT_DIR")?), env::var("TARGET")?);
    // Beside the profiles' directories, so that they share it; the one that Cargo is using now is locked.
    let build = out.ancestors().nth(4).unwrap_or(&out).join("carried");
    let status = Command::new(env::var_os("CARGO").ok_or("no CARGO")?)
        .args(["build", "--release", "--locked", "--package", "socket_wrapper"])
        .args(["--package", "swrap-sealed", "--package", "swrap-loader"])
        .args(["--target", &target, "--target-dir"])
        .arg(&build)
        .current_dir(&project)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status()?;
    if !status.success() {
        return Err(format!("building the library failed: {status}").into());
    }
    for library in ["libsocket_wrapper.so", "libswrap_sealed.so", "swrap-loader"] {
        std::fs::copy(build.join(&target).join("release").join(library), out.join(library))?;
    }
    for source in [
        "src",
        "crates/wire/src",
        "crates/stack/src",
        "crates/hosted/src",
        "crates/seal/src",
        "crates/sealed",
        "crates/loader",
        "build.rs",
        "layout.ld",
        "packaging/soname.rs",
        "Cargo.toml",
        "Cargo.lock",
    ] {
        println!("cargo::rerun-if-changed={}", project.join(source).display());
    }
    Ok(())
}
