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
    /// It comes from stdio, which the C original does not see, and so none of its quirks apply.
    pub from_stdio: bool,
}

impl<'a> Outgoing<'a> {
    #[inline]
    pub fn new(data: Data<'a>, flags: c_int) -> Self {
        Self { data, to: None, control: &[], flags, from_stdio: false }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Arrival {
    pub len: usize,
    pub from: Option<Sockaddr>,
    pub flags: c_int,
    pub control_len: usize,
}
