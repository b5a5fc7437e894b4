//! Answering what a sealed process asks about its host: netlink, the interface `ioctl`s and the files of `/proc/net`.

use std::path::Path;

use unix::Socket;
use wire::lan::{Question, Topic};
use wire::{Host, Subnet};

use crate::census::{self, Entry};
use crate::netlink::{self, Asker};
use crate::{ioctl, proc_net};

const LONGEST_REQUEST: usize = 64 << 10;

fn sockets_of(network: &Path, host: Host) -> Vec<Entry> {
    let mut all = census::take(network, Subnet::Lan(host));
    all.retain(|entry| entry.host == Some(host));
    all
}

/// Serves one connection to the lab's socket. A malformed question ends it.
pub(crate) fn converse(network: &Path, caller: &Socket) -> Option<()> {
    let mut room = vec![0; LONGEST_REQUEST];
    let (len, enclosed) = caller.receive_enclosed(&mut room).ok()?;
    let (question, body) = Question::decode(room.get(..len)?)?;
    let answer = match question.topic {
        Topic::Netlink => return act_as_netlink(network, caller, question, &mut room),
        Topic::Interface => interface(question, body),
        Topic::ProcNet => write_proc_net(network, question.host, body, &enclosed?),
    };
    let errno = answer.as_ref().err().copied().unwrap_or(0);
    caller.send(&[&errno.to_ne_bytes()[..], &answer.unwrap_or_default()].concat(), 0).ok().map(drop)
}

fn interface(question: Question, body: &[u8]) -> Result<Vec<u8>, i32> {
    match u64::from(question.number) {
        code if ioctl::changes(code) => Err(libc::EPERM),
        ioctl::LIST => Ok(ioctl::list(question.host).concat()),
        code => ioctl::answer(question.host, code, body.try_into().map_err(|_| libc::EINVAL)?).map(Vec::from),
    }
}

fn write_proc_net(network: &Path, host: Host, name: &[u8], file: &Socket) -> Result<Vec<u8>, i32> {
    let name = str::from_utf8(name).map_err(|_| libc::ENOENT)?;
    let text = proc_net::text(name, host, || sockets_of(network, host)).ok_or(libc::ENOENT)?;
    let written = rustix::io::pwrite(file, text.as_bytes(), 0).map_err(|errno| errno.raw_os_error())?;
    if written == text.len() { Ok(Vec::new()) } else { Err(libc::ENOSPC) }
}

fn act_as_netlink(network: &Path, caller: &Socket, mut question: Question, room: &mut [u8]) -> Option<()> {
    caller.set_option(libc::SO_SNDBUF, i32::MAX).ok()?;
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
            let asker = Asker { host: question.host, protocol: question.number as i32, port: question.port };
            let mut sockets = || sockets_of(network, question.host);
            answers = netlink::answer(asker, &room[..len], &mut sockets).into_iter().peekable();
        }
        while answers.next_if(|answer| caller.send(answer, libc::MSG_DONTWAIT).is_ok()).is_some() {}
        caller.receive(room, 0).ok()?;
        // A long answer goes on as the program reads.
        answers.try_for_each(|answer| caller.send(&answer, 0).map(drop)).ok()?;
    }
}
