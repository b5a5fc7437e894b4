//! What a connection needs from the socket that leads to each of its two programs.

use wire::relay::CloseReason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    Bytes(usize),
    /// One byte that was sent with `MSG_OOB`.
    Urgent,
    Nothing,
    /// The program sends no more.
    Finished,
    /// The program has closed its socket, perhaps with a reset.
    Gone(CloseReason),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Took(usize),
    /// The program reads no more.
    Deaf,
}

/// The socket that leads to one program. No call waits. After a call that finds nothing or no room, the connection is
/// moved on again when that changes.
pub trait End {
    /// Whether a read may give something other than `Nothing`, or `Finished` again.
    fn has_news(&self) -> bool;
    /// The bytes that the program has written and that `read` has not taken.
    fn unread(&self) -> usize;
    fn is_gone(&self) -> bool;
    /// Whether the program has read all that was written.
    fn is_drained(&mut self) -> bool;
    fn read(&mut self, room: &mut [u8]) -> Read;
    fn write(&mut self, bytes: &[u8], urgent: bool) -> Written;
    fn finish(&mut self);
    /// Only the first call counts.
    fn close(&mut self, close_reason: CloseReason);
}
