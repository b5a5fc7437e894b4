//! Gives the stub library the soname of the C original's.

fn main() {
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libsocket_wrapper_noop.so.0");
    println!("cargo::rerun-if-changed=build.rs");
}
