//! The capture: traffic as pcap, appended to one file by any number of processes.

mod file;
mod ledger;
mod stream;
mod turn;

pub use file::Capture;
pub use stream::{Conversation, Side};
