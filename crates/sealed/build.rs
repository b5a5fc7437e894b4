//! Sets how the seal's library is linked.

fn main() {
    // A program that is linked with the plain library must not load that beside this one.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libsocket_wrapper.so.0");
    // No other library's constructor may make a socket before ours has run.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,initfirst,-z,nodelete");
}
