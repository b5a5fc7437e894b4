//! The library's symbols, and the stub library.

use testkit::*;

const EXPORTS: &str = "
    __dprintf_chk __poll_chk __ppoll_chk __read_chk __recv_chk __recvfrom_chk __vdprintf_chk accept accept4 bind
    bindresvport chroot clearenv close close_range closefrom connect dprintf dup dup2 dup3 epoll_create epoll_create1
    epoll_ctl epoll_pwait epoll_pwait2 epoll_wait fclose fcntl fcntl64 fdopen getpeername getsockname getsockopt ioctl
    listen pidfd_getfd poll posix_spawn_file_actions_adddup2 ppoll prctl preadv2 preadv64v2 prlimit prlimit64 pselect pwritev2
    pwritev64v2 read readv recv recvfrom recvmmsg recvmsg select send sendfile sendfile64 sendmmsg sendmsg sendto setrlimit setrlimit64
    setsockopt shutdown socket socket_wrapper_enabled socket_wrapper_indicate_no_inet_fd
    socket_wrapper_ipproto_quic_socket socket_wrapper_syscall_va socket_wrapper_syscall_valid socketpair splice
    syscall vdprintf write writev";

fn symbols(library: &str) -> Vec<String> {
    let mut nm = std::process::Command::new("nm");
    let listing = succeed(nm.env("LC_ALL", "C").args(["-D", "--defined-only"]).arg(release().join(library)));
    listing.lines().map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

#[test]
fn only_the_interposed_and_public_functions_are_exported() {
    assert_eq!(symbols("libsocket_wrapper.so"), EXPORTS.split_whitespace().collect::<Vec<_>>());
    assert_eq!(symbols("libsocket_wrapper_noop.so"), ["socket_wrapper_enabled", "socket_wrapper_indicate_no_inet_fd"]);
}

#[test]
fn the_manual_page_names_every_function_and_variable() {
    let read = |path| std::fs::read_to_string(project().join(path)).unwrap();
    let (page, source) = (read("doc/socket_wrapper.1"), read("crates/stack/src/config.rs"));
    let words: Vec<_> = page.split(|letter: char| !letter.is_alphanumeric() && letter != '_').collect();
    let variables = source.split('"').filter(|text| text.starts_with("SOCKET_WRAPPER_") && !text.ends_with('_'));
    let missing: Vec<_> = EXPORTS.split_whitespace().chain(variables).filter(|name| !words.contains(name)).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn a_program_linked_with_the_stubs_is_off_alone_and_on_under_the_library() {
    let (world, libraries) = (World::default(), release().to_str().unwrap());
    let program = world.compile("examples/enabled.c", &["-L", libraries, "-lsocket_wrapper_noop"]);
    assert_eq!(succeed(world.plain(&program).env("LD_LIBRARY_PATH", libraries)), "off\n");
    assert_eq!(succeed(world.under_library(&program).env("LD_LIBRARY_PATH", libraries)), "on\n");
    assert_eq!(
        succeed(world.under_library(&program).env("LD_LIBRARY_PATH", libraries).env("SOCKET_WRAPPER_DIR", "")),
        "off\n"
    );
}
