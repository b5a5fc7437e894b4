//! The capture: traffic as pcap, appended to one file by any number of processes.

mod file;
mod lock;
mod open;
mod pipe;
pub mod quick;
mod sequence;
mod stream;
mod writer;

pub use sequence::Side;
pub use stream::Conversation;
pub use writer::{last_id, prepare, record};
