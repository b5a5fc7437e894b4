//! Carrying out the requests of the lab's clients.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use faults::fault::{Fault, Kind as FaultKind};
use lan::Lan;
use lan::names::Names;
use serde::Serialize;
use serde_json::Value;
use wire::{Family, Host, Subnet, variable};

use crate::control::Caller;
use crate::events::Kind;
use crate::jobs::Job;
use crate::lab::Lab;
use crate::protocol::{Action, HostRow, HostState, Port, Process, Request, Service, Verb, Wiring};

const MOST_FAULTS: usize = 1000;
const FIRST_NAMED: u8 = 10;

type Reply = Result<Value, String>;

fn value(value: impl Serialize) -> Reply {
    serde_json::to_value(value).map_err(|error| error.to_string())
}

fn host(number: u8) -> Result<Host, String> {
    Host::new(number).ok_or_else(|| format!("{number} is no host: they go from 1 to 254"))
}

fn lan(lan: &mut Option<Lan>) -> Result<&mut Lan, String> {
    lan.as_mut().ok_or_else(|| "this needs a LAN: run swrap up, or swrap run --lan".into())
}

impl Lab {
    pub fn obey(&mut self, caller: Caller, request: Request, now: Duration) {
        self.carry(now);
        let reply = match request {
            Request::Down => return self.close(Some(caller), now),
            Request::Start(_) | Request::Act(_) if self.closing.is_some() => Err("the lab is going down".into()),
            Request::Act(action) => match self.act(&action, now) {
                Ok(Some(mut job)) => {
                    job.spared = Some(caller.pid);
                    job.caller = Some(caller);
                    return self.jobs.push(job);
                }
                outcome => outcome.map(|_| Value::Null),
            },
            request => self.answer_request(request, now),
        };
        self.reply(&caller, &reply, now);
    }

    fn answer_request(&mut self, request: Request, now: Duration) -> Reply {
        match request {
            Request::Enable(features) => value(self.enable(features).map_err(|error| error.to_string())?),
            Request::AddFault(fault) => self.add_fault(fault, now),
            Request::Faults => {
                self.check_relay().and_then(|()| value(self.relay.rules().entries().collect::<Vec<_>>()))
            }
            Request::ClearFault(id) => match (self.check_relay().map(|()| self.relay.rules().clear(id))?, id) {
                (false, Some(id)) => Err(format!("there is no fault {id}")),
                _ => Ok(Value::Null),
            },
            Request::Resolve(name) => {
                value(self.lan.iter().flat_map(|lan| lan.zone.hosts(&name)).map(Host::number).collect::<Vec<_>>())
            }
            Request::Claim(name) => value(self.claim(&name)?.number()),
            Request::Connect(wiring) => self.connect(wiring),
            Request::Start(service) => self.start(*service, now),
            Request::Enter(number) => {
                self.hosts.check_is_up(number).and_then(|()| value(self.services.variables(number)))
            }
            Request::Hosts => value(self.rows()),
            Request::Services => {
                self.services.reap(&mut self.hosts, now);
                value(self.services.rows(&mut self.hosts, now))
            }
            Request::Signal { service, signal } => value(self.services.signal(service, signal)?),
            Request::Publish(port) => self.publish(port),
            Request::Forward(port) => self.forward(port),
            Request::SetRecords { name, kind, values } => self.set_records(&name, kind, values),
            Request::RemoveRecords(name) => {
                lan(&mut self.lan)?
                    .zone
                    .remove(&name)
                    .then_some(())
                    .ok_or_else(|| format!("{name} has no records to remove"))?;
                self.hosts.events.add(None, Kind::Dns { name, kind: None, values: Vec::new() });
                value(())
            }
            Request::Records => value(lan(&mut self.lan)?.zone.entries()),
            Request::Flush | Request::Down | Request::Act(_) => Ok(Value::Null),
        }
    }

    fn check_relay(&self) -> Result<(), String> {
        let missing = || "the network has no relay; start it with swrap run --faults".into();
        self.relay.has_traffic().then_some(()).ok_or_else(missing)
    }

    fn add_fault(&mut self, fault: Fault, now: Duration) -> Reply {
        self.check_relay()?;
        if !fault.is_sound() {
            return Err("a value of the fault is out of range".into());
        }
        if self.relay.rules().entries().count() >= MOST_FAULTS {
            return Err(format!("there are {MOST_FAULTS} faults already"));
        }
        let hosts = fault.selector.span.hosts().into_iter().filter_map(|host| self.hosts.name(host)).collect();
        let names = std::cell::RefCell::new(&mut self.hosts);
        let named = |host| names.borrow_mut().name(host).filter(|name| *name != format!("host{host}"));
        let words = faults::words::words(&fault, &named);
        let id = self.relay.rules().add(fault.clone(), now);
        self.hosts.events.add(None, Kind::Fault { fault: id, words, seed: fault.seed, hosts });
        // A plain reset strikes what is open now, and is over.
        if fault.kind == FaultKind::Reset {
            self.carry(now);
            self.relay.rules().clear(Some(id));
        }
        value(id)
    }

    /// Notes that the host is in use.
    fn enlist(&mut self, host: Host) {
        self.hosts.known.entry(host.number()).or_default();
        if let Some(lan) = &mut self.lan {
            lan.used.insert(host.number());
        }
    }

    fn claim(&mut self, name: &str) -> Result<Host, String> {
        let names = Names(&self.site.network);
        let known = variable::host(name.as_bytes()).or_else(|| names.host(name));
        let host = known.map(Ok).unwrap_or_else(|| {
            let lan =
                lan(&mut self.lan).map_err(|why| format!("{name}: a host's name is a number here, since {why}"))?;
            let is_free = |&host: &Host| lan.is_free(host) && names.of(host) == format!("host{}", host.number());
            let host = (FIRST_NAMED..u8::MAX).chain(2..FIRST_NAMED).filter_map(Host::new).find(is_free);
            let host = host.ok_or_else(|| format!("{name}: all 254 hosts are in use"))?;
            names.give(host, name).map_err(|error| format!("{error:#}"))?;
            lan.refresh(host).map(|()| host).map_err(|error| error.to_string())
        })?;
        self.hosts.forget_name(host.number());
        self.enlist(host);
        Ok(host)
    }

    fn connect(&mut self, Wiring { host: number, networks, extra_hosts, hostname }: Wiring) -> Reply {
        let host = host(number)?;
        let lan = lan(&mut self.lan)?;
        self.relay.rules().set_networks(number, networks);
        if let Some(hostname) = hostname {
            self.hosts.keep_name(number);
            Names(&self.site.network).show_as(host, &hostname).map_err(|error| format!("{error:#}"))?;
        }
        value(lan.set_extra_hosts(host, extra_hosts).map_err(|error| error.to_string())?)
    }

    fn power_on(&mut self, number: u8) -> Result<(), String> {
        if self.hosts.fixed_state(number) == Some(HostState::Off) {
            self.hosts.known.insert(number, None);
            self.relay.rules().set_power(number, true);
            if self.services.latest(number).is_none() {
                self.hosts.record(number, Kind::Start { process: None, command: Vec::new() });
            }
        }
        self.hosts.check_is_up(number)
    }

    fn start(&mut self, service: Service, now: Duration) -> Reply {
        let host = host(service.host)?;
        if service.command.is_empty() {
            return Err("a service needs a command".into());
        }
        self.power_on(host.number())?;
        self.enlist(host);
        let id = self.services.add(service, &mut self.hosts, now);
        value(self.services.row(id, &mut self.hosts, now))
    }

    /// Gives the job that finishes the action, if there is anything to wait for.
    fn act(&mut self, action @ &Action { verb, .. }: &Action, now: Duration) -> Result<Option<Job>, String> {
        let numbers: BTreeSet<u8> = action.hosts.iter().copied().collect();
        numbers.iter().try_for_each(|&number| self.check_action(verb, number))?;
        if verb == Verb::Start {
            for &number in &numbers {
                self.power_on(number)?;
                self.services.start_again(number, &mut self.hosts, now);
            }
            return Ok(None);
        }
        let is_abrupt = matches!(verb, Verb::Kill | Verb::Poweroff);
        let grace = if is_abrupt { Some(Duration::ZERO) } else { action.grace };
        let job = Job::new(verb, self.notices(numbers.iter().copied(), grace), now);
        if let Some(signal) = action.signal.filter(|&signal| verb == Verb::Kill && signal != libc::SIGKILL) {
            numbers.iter().for_each(|&number| self.hosts.record(number, Kind::Kill { signal }));
            return job.signal_all(&self.hosts, signal).map(|()| None);
        }
        numbers.iter().for_each(|&number| self.begin(verb, number));
        if verb == Verb::Poweroff {
            self.relay.cut_off(|host, _| numbers.contains(&host), now);
        }
        Ok(Some(job))
    }

    fn check_action(&mut self, verb: Verb, number: u8) -> Result<(), String> {
        let name = self.hosts.name(host(number)?.number()).unwrap_or_default();
        match (verb, self.hosts.fixed_state(number)) {
            (Verb::Poweroff, _) => self.check_relay(),
            (Verb::Start, Some(HostState::Paused)) | (Verb::Pause, Some(HostState::Off)) => {
                self.hosts.check_is_up(number)
            }
            (Verb::Start, None) | (Verb::Restart, _) if self.services.latest(number).is_none() => {
                Err(format!("{name} has no service to start; give one with swrap start {name} -- COMMAND"))
            }
            _ => Ok(()),
        }
    }

    /// What a verb changes before any process gets a signal.
    fn begin(&mut self, verb: Verb, number: u8) {
        let was_off = self.hosts.fixed_state(number).filter(|&state| state == HostState::Off);
        let (kind, state) = match verb {
            Verb::Pause => (Kind::Pause, Some(HostState::Paused)),
            Verb::Unpause | Verb::Start => (Kind::Unpause, was_off),
            Verb::Stop => (Kind::Stop, was_off),
            Verb::Kill => (Kind::Kill { signal: libc::SIGKILL }, was_off),
            Verb::Restart => (Kind::Restart, None),
            Verb::Poweroff => (Kind::Poweroff, Some(HostState::Off)),
        };
        self.hosts.record(number, kind);
        self.hosts.known.insert(number, state);
        self.relay.rules().set_power(number, state != Some(HostState::Off));
        if !matches!(verb, Verb::Pause | Verb::Unpause) {
            self.services.dismiss(number);
        }
        if let (Verb::Poweroff, Some(lan), Some(host)) = (verb, &mut self.lan, Host::new(number)) {
            lan.take_addresses(host);
        }
    }

    fn rows(&mut self) -> Vec<HostRow> {
        let known = self.hosts.known.keys().chain(self.lan.iter().flat_map(|lan| &lan.used));
        let mut all: BTreeMap<u8, Vec<Process>> = known.map(|&host| (host, Vec::new())).collect();
        self.hosts.processes(|_| true).for_each(|member| all.entry(member.host).or_default().push(member.process));
        let subnet = if self.lan.is_some() { Subnet::Ten } else { Subnet::Loopback };
        let row = |(host, processes): (u8, Vec<Process>)| {
            let runs = !processes.is_empty() || self.ports.forwards(host);
            let state =
                self.hosts.fixed_state(host).unwrap_or(if runs { HostState::Running } else { HostState::Stopped });
            Some(HostRow {
                host,
                name: self.hosts.name(host)?,
                address: subnet.ip(Host::new(host)?, Family::V4),
                state,
                processes,
            })
        };
        all.into_iter().filter_map(row).collect()
    }

    fn publish(&mut self, port: Port) -> Reply {
        lan(&mut self.lan).and(host(port.host))?;
        let real = self.ports.publish(port).map_err(|error| format!("cannot listen on {}: {error}", port.real))?;
        self.hosts.record(port.host, Kind::Publish { port: port.port, address: real.to_string() });
        value(real)
    }

    fn forward(&mut self, port: Port) -> Reply {
        let host = lan(&mut self.lan).and(host(port.host))?;
        self.ports
            .forward(port, host, &self.directory)
            .map_err(|error| format!("cannot forward port {}: {error}", port.port))?;
        self.hosts.record(port.host, Kind::Forward { port: port.port, address: port.real.to_string() });
        value(())
    }

    fn set_records(&mut self, name: &str, kind: Option<String>, values: Vec<String>) -> Reply {
        let zone = &mut lan(&mut self.lan)?.zone;
        let host = |word: &String| variable::host(word.as_bytes()).ok_or_else(|| format!("{word} is no host's number"));
        let entry = match kind {
            Some(kind) => zone.set_records(name, &kind, values),
            None => zone.set_hosts(name, values.iter().map(host).collect::<Result<_, _>>()?),
        }?;
        self.hosts.events.add(None, Kind::Dns { name: entry.name, kind: entry.kind, values: entry.values });
        value(())
    }
}
