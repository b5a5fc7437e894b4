//! Gives the stub library the soname of the C original's.

#[path = "../../packaging/soname.rs"]
mod soname;

fn main() {
    soname::set("libsocket_wrapper_noop.so");
    println!("cargo::rerun-if-changed=build.rs");
}
