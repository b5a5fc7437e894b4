//! The answers that list a host's sockets. They take a walk through `/proc`, so each has a thread of its own and holds
//! up no traffic.

use std::path::PathBuf;
use std::thread;

use unix::Socket;
use wire::lan::Question;
use wire::{Host, Subnet};

use crate::census::{self, Entry};
use crate::interfaces::Interfaces;
use crate::netlink::{self, Subject};
use crate::proc_net;

pub const LONGEST_REQUEST: usize = 64 << 10;

fn sockets_of(network: &std::path::Path, host: Host) -> Vec<Entry> {
    let mut all = census::take(network, Subnet::Lan(host));
    all.retain(|entry| entry.host == Some(host));
    all
}

/// Answers a question with its result or its errno.
pub fn reply(caller: &Socket, answer: Result<Vec<u8>, i32>) {
    let errno = answer.as_ref().err().copied().unwrap_or(0);
    let _ = caller.send(&[&errno.to_ne_bytes()[..], &answer.unwrap_or_default()].concat(), 0);
}

/// Writes the text of `/proc/net/NAME` to `file`. Without a thread to be had, the caller sees its line closed.
pub fn write_proc_net(network: PathBuf, (host, all): (Host, Interfaces), name: String, file: Socket, caller: Socket) {
    let write = move || {
        let text = proc_net::text(&name, &all, || sockets_of(&network, host)).ok_or(libc::ENOENT)?;
        let written = rustix::io::pwrite(file, text.as_bytes(), 0).map_err(|errno| errno.raw_os_error())?;
        if written == text.len() { Ok(Vec::new()) } else { Err(libc::ENOSPC) }
    };
    let _ = thread::Builder::new().spawn(move || reply(&caller, write()));
}

/// Serves a `NETLINK_SOCK_DIAG` socket for as long as it is open.
pub fn serve_diag(network: PathBuf, mut question: Question, caller: Socket) {
    let converse = move || -> Option<()> {
        let room = &mut vec![0; LONGEST_REQUEST];
        rustix::io::ioctl_fionbio(&caller, false).ok()?;
        loop {
            // The request stays on the socket until it has been answered, since its sender waits for it to go.
            let len = caller.receive(room, libc::MSG_PEEK).ok()?;
            if len == 0 && caller.events() & libc::POLLHUP != 0 {
                return None;
            }
            let mut answers = Vec::new().into_iter().peekable();
            if len == Question::LEN {
                question = Question::decode(&room[..len]).map_or(question, |(changed, _)| changed);
            } else {
                let sockets = &mut || sockets_of(&network, question.host);
                answers =
                    netlink::answer(question.port, &room[..len], Subject::Sockets(sockets)).into_iter().peekable();
            }
            while answers.next_if(|answer| caller.send(answer, libc::MSG_DONTWAIT).is_ok()).is_some() {}
            caller.receive(room, 0).ok()?;
            // A long answer goes on as the program reads.
            answers.try_for_each(|answer| caller.send(&answer, 0).map(drop)).ok()?;
        }
    };
    let _ = thread::Builder::new().spawn(converse);
}
