//! What the library does when it is loaded.

use hosted::errno;
use stack::config;
use stack::sys::Fd;
use stack::sys::runtime::Runtime;

use crate::{real, streams};

/// Every export attaches this, because one may be called before `START` has run.
pub static RUNTIME: Runtime = Runtime {
    own_getenv: real::own_getenv,
    on_standard_stream: streams::on_standard_stream,
    ..hosted::process::RUNTIME
};

#[used]
#[unsafe(link_section = ".init_array")]
static START: extern "C" fn() = {
    extern "C" fn start() {
        RUNTIME.attach();
        errno::kept(|| {
            hosted::process::start();
            if config::has_been_on() {
                for it in [Fd(1), Fd::STDERR] {
                    streams::serve_datagrams(it);
                }
                streams::serve_relayed_streams();
            }
        });
    }
    start
};
