//! The lab's parts, and what passes between them.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use faults::rules::Entry;
use lan::Lan;
use lan::dns::{self, Transport};
use mio::Registry;
use relay::Relay;
use relay::news::{News, Step};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::Value;
use unix::Directory;
use wire::badge::LabId;
use wire::relay::CloseReason;

use crate::control::{Caller, Control};
use crate::events::{self, Ending, Events, Kind, Outcome};
use crate::folder::{FOLDER_LINK, Folder, ID_LINK};
use crate::hosts::Hosts;
use crate::jobs::{Job, Notice};
use crate::logs::Logs;
use crate::ports::Ports;
use crate::protocol::{Features, Verb};
use crate::services::Services;

/// The first token of each part. The relay's come before them.
pub const LAN_TOKENS: usize = 1 << 44;
pub const CONTROL_TOKENS: usize = 2 << 44;
pub const LOG_TOKENS: usize = 3 << 44;
pub const PORT_TOKENS: usize = 4 << 44;
pub const OWN_TOKENS: usize = 5 << 44;
const _: () = assert!(Relay::TOKENS <= LAN_TOKENS);

/// Where a lab lives.
#[derive(Clone)]
pub struct Site {
    pub id: LabId,
    pub network: PathBuf,
    pub folder: Folder,
    /// A temporary folder that other users can pass through, for the hosts' own files.
    pub scratch: PathBuf,
    /// The folders that end with the lab.
    pub disposable: Vec<PathBuf>,
}

/// The lab on its way down.
pub struct Closing {
    pub callers: Vec<Caller>,
    /// What is in flight is delivered until then.
    pub deadline: Duration,
}

pub struct Lab {
    pub site: Site,
    pub directory: Directory,
    pub registry: Registry,
    pub control: Control,
    pub relay: Relay,
    pub lan: Option<Lan>,
    pub hosts: Hosts,
    pub services: Services,
    pub ports: Ports,
    pub jobs: Vec<Job>,
    pub closing: Option<Closing>,
    pub lock: Option<File>,
}

impl Lab {
    /// `lock` is that of the site's folder.
    pub fn new(site: Site, lock: File, registry: &Registry) -> Result<Self> {
        // The relay holds two descriptors for each connection.
        let descriptors = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: descriptors.maximum, ..descriptors });
        let directory = Directory::open(&site.network)?;
        let control = Control::new(&directory, registry, CONTROL_TOKENS)?;
        site.folder.prepare().with_context(|| site.folder.0.display().to_string())?;
        directory.set_link(ID_LINK, site.id.to_string())?;
        directory.set_link(FOLDER_LINK, &site.folder.0)?;
        let mut events = Events::create(&site.folder.events())?;
        events.add(None, Kind::Up { version: events::VERSION });
        events.flush();
        Ok(Self {
            control,
            relay: Relay::new(&site.network, registry.try_clone()?)?,
            lan: None,
            hosts: Hosts::new(site.id, site.network.clone(), events),
            services: Services::new(Logs::new(site.folder.clone(), registry.try_clone()?, LOG_TOKENS), descriptors),
            ports: Ports::new(registry.try_clone()?, PORT_TOKENS),
            jobs: Vec::new(),
            closing: None,
            lock: Some(lock),
            registry: registry.try_clone()?,
            directory,
            site,
        })
    }

    pub fn enable(&mut self, features: Features) -> io::Result<()> {
        if features.lan && self.lan.is_none() {
            self.relay.serve_lan(lan::name_servers())?;
            let files = self.site.scratch.join("hosts");
            self.lan = Some(Lan::start(
                &self.site.network,
                &files,
                features.ipv4_only,
                self.registry.try_clone()?,
                LAN_TOKENS,
            )?);
        }
        if features.faults { self.relay.take_traffic() } else { Ok(()) }
    }

    /// Does what is due, and tells when there is more.
    pub fn catch_up(&mut self, now: Duration) -> Option<Duration> {
        let jobs = self.run_jobs(now);
        let services = self.services.catch_up(&mut self.hosts, now);
        let traffic = self.carry(now);
        let closing = self.closing.as_ref().map(|closing| closing.deadline).filter(|&deadline| deadline > now);
        [jobs, services, traffic, closing, self.hosts.events.catch_up(now)].into_iter().flatten().min()
    }

    /// Moves the relay on, answers the datagrams that are for the lab, and writes the relay's news down.
    pub fn carry(&mut self, now: Duration) -> Option<Duration> {
        for (moved, holder) in self.lan.as_mut().map(|lan| std::mem::take(&mut lan.moved)).unwrap_or_default() {
            // The new holder knows nothing of the connections that the old one had at this address.
            self.relay.cut_off(|host, ip| ip == moved && host != holder.number(), now);
        }
        self.lan
            .iter_mut()
            .flat_map(|lan| lan.renamed.drain(..))
            .for_each(|host| self.hosts.forget_name(host.number()));
        let due = loop {
            let due = self.relay.catch_up(now);
            let datagrams = self.relay.take_datagrams();
            if datagrams.is_empty() {
                break due;
            }
            datagrams.iter().for_each(|datagram| self.answer(datagram, now));
        };
        self.relay.take_news().into_iter().for_each(|news| self.record(news));
        for Entry { id, hits, .. } in self.relay.rules().take_ended() {
            self.hosts.events.add(None, Kind::Clear { fault: id, hits });
        }
        due
    }

    fn answer(&mut self, datagram: &relay::Datagram, now: Duration) {
        let flow = datagram.header.flow;
        let mut payload = datagram.payload.clone();
        let reply = match &self.lan {
            _ if flow.to.port == 0 => wire::echo::reply(flow, &mut payload).map(|()| datagram.reply(payload)),
            Some(lan) if datagram.is_for_dns() => {
                dns::answer(&lan.zone, &payload, Transport::Udp).map(|it| datagram.reply(it))
            }
            _ => self.ports.answer_caller(datagram).map_or_else(|| datagram.refusal(), |()| None),
        };
        if let Some(reply) = reply {
            self.relay.send(reply, now);
        }
    }

    pub fn record(&mut self, News { flow, hosts: [from, to], step }: News) {
        if !self.hosts.events.lists_connections() {
            self.hosts.events.unlisted += u64::from(matches!(step, Step::Connect { .. }));
            return;
        }
        let port = flow.from.port;
        let to = self.hosts.name(to).map_or_else(|| flow.to.to_string(), |name| format!("{name}:{}", flow.to.port));
        let kind = match step {
            Step::Connect { process, outcome, fault } => {
                Kind::Connect { process, port, to, outcome, fault: fault.filter(|_| outcome != Outcome::Connected) }
            }
            Step::Close { carried: [sent, received], ending } => {
                let ending = match ending {
                    CloseReason::Closed => Ending::Closed,
                    CloseReason::Broken | CloseReason::Reset => Ending::Reset,
                    CloseReason::TimedOut => Ending::TimedOut,
                };
                Kind::Close { port, to, sent, received, ending }
            }
        };
        self.hosts.record(from, kind);
    }

    pub fn notices(&self, hosts: impl Iterator<Item = u8>, grace: Option<Duration>) -> BTreeMap<u8, Notice> {
        const USUAL_GRACE: Duration = Duration::from_secs(10);
        let notice = |host| {
            let service = self.services.latest(host);
            let grace = grace.or(service.and_then(|it| it.stop_grace)).unwrap_or(USUAL_GRACE);
            let signal = service.and_then(|it| it.stop_signal).unwrap_or(libc::SIGTERM);
            (host, Notice { signal, grace, dependents: self.services.dependents(host) })
        };
        hosts.map(notice).collect()
    }

    fn run_jobs(&mut self, now: Duration) -> Option<Duration> {
        for mut job in self.jobs.extract_if(.., |job| job.due <= now).collect::<Vec<_>>() {
            match job.step(&self.hosts, now) {
                Ok(false) => self.jobs.push(job),
                outcome => self.finish(&job, outcome.map(|_| Value::Null), now),
            }
        }
        self.jobs.iter().map(|job| job.due).min()
    }

    fn finish(&mut self, job: &Job, reply: Result<Value, String>, now: Duration) {
        self.services.reap(&mut self.hosts, now);
        for &host in job.hosts.keys() {
            self.services.logs.drain(host);
            if job.verb == Verb::Restart && reply.is_ok() && self.closing.is_none() {
                self.services.start_again(host, &mut self.hosts, now);
            }
        }
        self.services.wake(now);
        if let Some(caller) = &job.caller {
            self.reply(caller, &reply, now);
        }
    }

    /// All that the request has caused holds, and is among the events, when the caller hears the reply.
    pub fn reply(&mut self, caller: &Caller, reply: &Result<Value, String>, now: Duration) {
        self.carry(now);
        self.hosts.events.flush();
        caller.reply(reply);
    }
}
