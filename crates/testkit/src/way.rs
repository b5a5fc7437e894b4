//! The way in which a test body is on the network, as the body sees it.

use std::sync::LazyLock;

pub const WAY: &str = "SWRAP_TEST_WAY";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Relayed,
    /// Under the seal, linked as the tests are.
    Sealed,
    /// Under the seal, linked statically with glibc.
    Static,
    /// Under the seal, linked statically with musl.
    Musl,
}

/// The way in which this body runs.
pub fn way() -> Option<Way> {
    static CHOSEN: LazyLock<Option<Way>> = LazyLock::new(|| {
        let ways = [Way::Relayed, Way::Sealed, Way::Static, Way::Musl];
        ways.into_iter().find(|way| std::env::var(WAY) == Ok(format!("{way:?}")))
    });
    *CHOSEN
}

/// On loopback, what was sent has arrived when the call returns. Through the relay it takes a moment, for which this
/// waits: the relay answers a request after the traffic from before it.
pub fn settle() {
    let Some(network) = (way() == Some(Way::Relayed)).then(|| std::env::var_os("SOCKET_WRAPPER_DIR")).flatten() else {
        return;
    };
    let mut address = [&(libc::AF_UNIX as u16).to_ne_bytes(), network.as_encoded_bytes(), b"/.swrap.relay"].concat();
    unsafe {
        let (errno, line) =
            (*libc::__errno_location(), libc::socket(libc::AF_UNIX, libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC, 0));
        libc::connect(line, address.as_ptr().cast(), address.len() as u32);
        if libc::send(line, c"".as_ptr().cast(), 1, libc::MSG_NOSIGNAL) == 1 {
            libc::recv(line, address.as_mut_ptr().cast(), 1, 0);
        }
        libc::close(line);
        *libc::__errno_location() = errno;
    }
}
