//! Links the loader with no C library, at any address.

fn main() {
    println!("cargo::rustc-link-arg-bins=-nostartfiles");
    // A debug build has std, and is only good for checking the code.
    if std::env::var("PROFILE").is_ok_and(|profile| profile == "release") {
        for argument in ["-nostdlib", "-static-pie", "-Wl,--no-dynamic-linker", "-Wl,-z,norelro"] {
            println!("cargo::rustc-link-arg-bins={argument}");
        }
    }
}
