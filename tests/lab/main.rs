//! The lab, tested in real processes: the relay, the seal and the LAN.

mod lan;
mod machine;
mod relay;
mod seal;
