//! The arguments and results that all calls which move data have in common.

use core::ffi::c_int;

use wire::sockaddr::Sockaddr;

use crate::sys::user::Data;

#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub data: Data<'a>,
    pub to: Option<&'a [u8]>,
    pub control: &'a [u8],
    pub flags: c_int,
    pub writer: Writer,
}

/// How the program has asked for a send.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Send,
    Write,
    Stdio,
}

impl Writer {
    /// Whether stdio may be the caller. Under the seal its writes look like any other.
    pub fn may_be_stdio(self) -> bool {
        self == Self::Stdio || self == Self::Write && crate::sys::runtime::get().sealed
    }
}

impl<'a> Outgoing<'a> {
    #[inline]
    pub fn new(data: Data<'a>, flags: c_int) -> Self {
        Self { data, to: None, control: &[], flags, writer: Writer::Send }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Arrival {
    pub len: usize,
    pub from: Option<Sockaddr>,
    pub flags: c_int,
    pub control_len: usize,
}
