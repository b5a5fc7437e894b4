//! Making the calls of a sequence, and telling what each gave in words that do not depend on chance.

use std::io::{BufRead, Read, Write};
use std::net::SocketAddr;

use libc::*;
use testkit::{Epoll, Sock, encode, in_child, outcome};

use crate::calls::{Call, PORTS, Port, SLOTS, Step, Target, sequence};

/// Each sequence gets ports of its own, so that it meets no closed connection of an earlier one.
const FIXED_PORTS: std::ops::Range<u16> = 1024..32_000;

struct Run {
    sockets: [Option<Sock>; SLOTS],
    first_port: u16,
    /// It keeps its entries from step to step. A forked child has none to keep.
    set: Option<Epoll>,
}

/// What the epoll entry of each slot asks for.
const INTERESTS: [c_int; SLOTS] = [EPOLLIN, EPOLLIN | EPOLLOUT | EPOLLRDHUP, EPOLLOUT, 0, EPOLLRDHUP];

impl Run {
    fn address(&self, socket: &Sock, target: Target) -> Vec<u8> {
        let valid = Target::At("127.0.0.1", "::1", Port::Fixed(0));
        match target {
            Target::Short(len) => self.address(socket, valid).into_iter().take(len).collect(),
            Target::Family(family) => [&(family as u16).to_ne_bytes(), &self.address(socket, valid)[2..]].concat(),
            Target::At(v4, v6, port) => {
                let port = match port {
                    Port::Zero => 0,
                    Port::Fixed(offset) => self.first_port + offset,
                    Port::Of(slot) => self.sockets[slot].as_ref().map_or(self.first_port, Sock::port),
                };
                encode(&if socket.local().starts_with('[') { format!("[{v6}]:{port}") } else { format!("{v4}:{port}") })
            }
        }
    }

    /// An address, with a fixed port as its offset and an ephemeral one as the first slot that has it.
    fn show(&self, address: &str) -> String {
        let Ok(parsed) = address.parse::<SocketAddr>() else { return address.into() };
        let has_it = |socket: &Option<Sock>| socket.as_ref().is_some_and(|socket| socket.port() == parsed.port());
        match parsed.port() {
            0 => format!("{} port 0", parsed.ip()),
            port if FIXED_PORTS.contains(&port) => format!("{} fixed {}", parsed.ip(), port - self.first_port),
            _ => format!("{} ephemeral {:?}", parsed.ip(), self.sockets.iter().position(has_it)),
        }
    }

    fn put(&mut self, slot: usize, socket: Option<Sock>) -> String {
        let old = std::mem::replace(&mut self.sockets[slot], socket);
        if let Some(set) = &self.set {
            old.iter().for_each(|old| _ = set.control(EPOLL_CTL_DEL, &old.0, 0, 0));
            self.sockets[slot]
                .iter()
                .for_each(|new| set.control(EPOLL_CTL_ADD, &new.0, INTERESTS[slot], slot as u64).unwrap());
        }
        String::new()
    }

    fn readiness(&self) -> String {
        let each = |socket: &Sock| {
            format!(
                "poll {:x} select {:x}",
                socket.poll(POLLIN | POLLOUT | POLLRDHUP, 0),
                socket.select(POLLIN | POLLOUT | POLLPRI, 0)
            )
        };
        let sockets: Vec<_> = self.sockets.iter().map(|socket| socket.as_ref().map_or("-".into(), each)).collect();
        format!("{}; epoll {:x?}", sockets.join(", "), self.set.as_ref().unwrap().wait_for(SLOTS, 0))
    }

    fn make(&mut self, step: &Step, number: usize) -> Result<String, c_int> {
        if let Call::Open { family, kind } = step.call {
            let socket = Sock::new(family, kind | SOCK_NONBLOCK);
            // Or the kernel would hold small writes back for a while.
            let _ = socket.set(IPPROTO_TCP, TCP_NODELAY, 1);
            self.put(step.slot, Some(socket));
        } else if step.call == Call::Ready {
            return Ok(self.readiness());
        }
        let Some(socket) = &self.sockets[step.slot] else { return Ok("no socket".into()) };
        let data = |len| (0..len).map(|index| b'a' + ((number + index) % 26) as u8).collect::<Vec<_>>();
        let text = |data: &[u8]| String::from_utf8_lossy(&data[..data.len().min(12)]).replace('\0', ".");
        let done = |()| String::new();
        match step.call {
            Call::Open { .. } => Ok(String::new()),
            Call::Bind(to) => socket.bind_raw(&self.address(socket, to)).map(done),
            Call::Listen => socket.listen().map(done),
            Call::Connect { to, blocking } => {
                let (to, own_port) = (self.address(socket, to), socket.port().to_be_bytes());
                if socket.get(SOL_SOCKET, SO_TYPE) == Ok(SOCK_STREAM)
                    && own_port != [0; 2]
                    && to.get(2..4) == Some(&own_port)
                    && socket.peer().is_err()
                    && socket.get(SOL_SOCKET, SO_ACCEPTCONN) == Ok(0)
                {
                    return Ok("not tried: Linux may connect the socket to itself".into());
                }
                socket.set_blocking(blocking);
                let connected = socket.connect_raw(&to);
                socket.set_blocking(false);
                connected.map(done)
            }
            Call::Disconnect => socket.connect_raw(&[0; 28]).map(done),
            Call::Accept { into } => {
                let (accepted, from) = socket.accept()?;
                let from = self.show(&from);
                accepted.set_blocking(false);
                self.put(into, Some(accepted));
                Ok(from)
            }
            Call::Write(len) => socket.write(&data(len)).map(|len| len.to_string()),
            Call::Send { len, flags } => socket.send_message(&data(len), flags, &[], &[]).map(|len| len.to_string()),
            Call::SendTo { len, to } => {
                socket.send_to_raw(&data(len), 0, &self.address(socket, to)).map(|len| len.to_string())
            }
            Call::Read(room) => socket.read(room).map(|data| format!("{} {}", data.len(), text(&data))),
            Call::Receive { room, flags, control_room } => {
                let mut message = socket.receive_message(room, flags, control_room)?;
                for (.., data) in message.control.iter_mut().filter(|control| control.1 == IP_ORIGDSTADDR) {
                    data.iter_mut().skip(2).take(2).for_each(|port| *port = 0);
                }
                let (data, from) = (text(&message.data), self.show(&message.from));
                Ok(format!("{} {data} from {from} flags {} {:?}", message.len, message.flags, message.control))
            }
            Call::Shutdown(how) => socket.shutdown(how).map(done),
            Call::Close => Ok(self.put(step.slot, None)),
            Call::Dup { into } => Ok(self.put(into, Some(socket.dup()))),
            Call::Local => Ok(self.show(&socket.local())),
            Call::Peer => socket.peer().map(|peer| self.show(&peer)),
            Call::Ready => unreachable!("it is about no one socket"),
            Call::Unread => {
                let mut count: c_int = -1;
                outcome(unsafe { ioctl(socket.fd(), FIONREAD, &mut count) }).map(|_| count.to_string())
            }
            Call::Set { level, name, value, len } => {
                socket.set_raw(level, name, &i64::from(value).to_le_bytes()[..len]).map(done)
            }
            Call::Get { level, name, room } => socket.get_raw(level, name, room).map(|value| format!("{value:?}")),
        }
    }

    fn tell(&mut self, step: &Step, number: usize) -> String {
        let result = self.make(step, number).map_or_else(|errno| format!("errno {errno}"), |text| format!("ok {text}"));
        let signalled = unsafe { sigtimedwait(&broken_pipe(), std::ptr::null_mut(), &std::mem::zeroed()) } == SIGPIPE;
        if signalled { result + " and SIGPIPE" } else { result }
    }

    fn step(&mut self, step: &Step, number: usize) -> String {
        if !step.forked {
            return self.tell(step, number);
        }
        let ((mut reader, mut writer), mut result) = (std::io::pipe().unwrap(), String::new());
        in_child(move || {
            self.set = None;
            writer.write_all(self.tell(step, number).as_bytes()).unwrap();
        });
        reader.read_to_string(&mut result).unwrap();
        result
    }
}

fn broken_pipe() -> sigset_t {
    let mut set = unsafe { std::mem::zeroed() };
    unsafe { sigaddset(&mut set, SIGPIPE) };
    set
}

/// Answers each line `seed index...` on standard input with one line of results for those steps.
pub fn serve(on_kernel: bool) {
    unsafe { pthread_sigmask(SIG_BLOCK, &broken_pipe(), std::ptr::null_mut()) };
    let ports = FIXED_PORTS.step_by(PORTS.into()).cycle();
    for (line, first_port) in std::io::stdin().lock().lines().zip(ports) {
        if on_kernel && first_port == FIXED_PORTS.start {
            assert_eq!(unsafe { unshare(CLONE_NEWNET) }, 0);
            testkit::raise_loopback().unwrap();
        }
        let numbers: Vec<u64> = line.unwrap().split(' ').map(|word| word.parse().unwrap()).collect();
        let (steps, mut run) =
            (sequence(numbers[0]), Run { sockets: Default::default(), first_port, set: Some(Epoll::default()) });
        let results: Vec<_> =
            numbers[1..].iter().map(|&index| run.step(&steps[index as usize], index as usize)).collect();
        drop(run);
        println!("\nresults\t{}", results.join("\t"));
    }
}
