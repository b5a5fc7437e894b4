//! What the library does when it is loaded.

use super::stdio;
use crate::config;
use crate::sys::{Errno, Fd, environment, process, real, sandbox};

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = {
    extern "C" fn start() {
        let errno = Errno::last();
        process::start(sandbox::start());
        environment::start();
        real::start();
        config::start();
        if config::has_been_on() {
            [Fd(1), Fd::STDERR].into_iter().for_each(stdio::serve_datagrams);
        }
        errno.set();
    }
    start
};
