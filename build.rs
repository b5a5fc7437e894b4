//! Builds the few lines of C that handle a `va_list`, and sets how the library is linked.

#[path = "packaging/soname.rs"]
mod soname;

fn main() {
    cc::Build::new().file("src/variadic.c").flag("-fvisibility=hidden").compile("variadic");
    println!("cargo::rerun-if-changed=src/variadic.c");
    soname::set("libsocket_wrapper.so");
    // Sockets outlive a dlclose, and so must the table and the fork handler.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
    // The default linkers understand the script. One that the user chose may not.
    let variable = |name| std::env::var(name).unwrap_or_default();
    if variable("RUSTC_LINKER").is_empty() && !variable("CARGO_ENCODED_RUSTFLAGS").contains("fuse-ld") {
        println!("cargo::rustc-cdylib-link-arg=-T{}/layout.ld", variable("CARGO_MANIFEST_DIR"));
        println!("cargo::rerun-if-changed=layout.ld");
    }
}
