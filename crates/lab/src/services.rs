//! The services: starting them in their order, checking their health, and starting them again.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, Signal, WaitOptions, WaitStatus, setrlimit};

use crate::events::Kind;
use crate::health::{Health, Verdict};
use crate::hosts::Hosts;
use crate::logs::Logs;
use crate::protocol::{Condition, Dependency, HostState, Process, Progress, Restart, Service, ServiceRow, Text};

/// A service with no health check is ready once it has run for this long, so that one which cannot start is noticed.
const SETTLING: Duration = Duration::from_millis(200);
/// As in Docker, the pause before a restart doubles within these bounds, and starts over after a run of some length.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const GOOD_RUN: Duration = Duration::from_secs(10);
/// A service that is restarted so often in a row has failed to come up, though its policy goes on.
const HOPELESS: u32 = 6;

#[derive(Clone, PartialEq)]
enum State {
    Waiting,
    Running {
        since: Duration,
    },
    /// The service starts again at this time.
    Due(Duration),
    Ended,
    /// The service cannot be started, for this reason.
    Broken(String),
}

struct Unit {
    service: Service,
    state: State,
    pid: Option<u32>,
    status: Option<i32>,
    health: Health,
    /// The restarts in a row after short runs.
    restarts: u32,
    /// A verb has ended the service or is doing so, and no policy starts it again.
    is_dismissed: bool,
}

impl Unit {
    fn is_running(&self) -> bool {
        matches!(self.state, State::Running { .. })
    }

    fn failure(&self) -> String {
        match self.status {
            Some(signal @ ..0) => format!("was ended by signal {}", -signal),
            status => format!("ended with status {}", status.unwrap_or(0)),
        }
    }

    /// Whether it meets `condition` now. The error says why it never will.
    fn meets(&self, condition: Condition) -> Result<bool, String> {
        match (&self.state, condition) {
            (State::Broken(why), _) => Err(why.clone()),
            (_, Condition::Started) => Ok(self.pid.is_some() && self.state != State::Waiting),
            (State::Ended, Condition::Completed) if self.status == Some(0) => Ok(true),
            (State::Ended, _) => Err(self.failure()),
            (State::Due(_), _) if self.restarts >= HOPELESS => Err(self.failure()),
            (State::Running { .. }, Condition::Healthy) => match self.health.verdict {
                Verdict::Unhealthy => Err("is unhealthy".into()),
                verdict => Ok(verdict == Verdict::Healthy),
            },
            _ => Ok(false),
        }
    }

    fn pause_before_restart(&self) -> Option<Duration> {
        let restarts = match self.service.restart {
            Restart::Never => false,
            Restart::Always => true,
            Restart::OnFailure(most) => self.status != Some(0) && most.is_none_or(|most| self.restarts < most),
        };
        (restarts && !self.is_dismissed).then(|| LONGEST_PAUSE.min(FIRST_PAUSE * (1 << self.restarts.min(10))))
    }
}

pub struct Services {
    units: Vec<Unit>,
    pub logs: Logs,
    /// The limit on descriptors from before the lab raised its own.
    descriptors: Rlimit,
    /// When there is something to do. Traffic must not pay for a look at every service.
    due: Option<Duration>,
}

impl Services {
    pub fn new(logs: Logs, descriptors: Rlimit) -> Self {
        Self { units: Vec::new(), logs, descriptors, due: None }
    }

    fn of_host(&self, host: u8) -> impl Iterator<Item = &Unit> {
        self.units.iter().filter(move |unit| unit.service.host == host)
    }

    pub fn hosts(&self) -> Vec<u8> {
        self.units.iter().map(|unit| unit.service.host).collect()
    }

    /// The host's latest service, whose settings hold for all of its processes.
    pub fn latest(&self, host: u8) -> Option<&Service> {
        self.of_host(host).last().map(|unit| &unit.service)
    }

    /// The other hosts whose services depend on this one's.
    pub fn dependents(&self, host: u8) -> Vec<u8> {
        let Some(group) = self.of_host(host).find_map(|unit| unit.service.group.as_ref()) else { return Vec::new() };
        let services = self.units.iter().map(|unit| &unit.service);
        services.filter(|it| it.depends_on.iter().any(|need| need.group == *group)).map(|it| it.host).collect()
    }

    pub fn variables(&self, host: u8) -> BTreeMap<String, String> {
        self.of_host(host).flat_map(|unit| unit.service.variables.clone()).collect()
    }

    /// Gives the service's number. One that is like an earlier one that has ended takes its place.
    pub fn add(&mut self, service: Service, hosts: &mut Hosts, now: Duration) -> usize {
        let is_same = |unit: &Unit| {
            let old = &unit.service;
            let is_alike = (&old.command, &old.folder) == (&service.command, &service.folder);
            old.host == service.host
                && old.group == service.group
                && (old.group.is_some() || is_alike && !unit.is_running())
        };
        let id = self.units.iter().position(is_same).unwrap_or(self.units.len());
        if self.units.get(id).is_some_and(Unit::is_running) {
            return id;
        }
        let health = Health::default();
        let unit =
            Unit { service, state: State::Waiting, pid: None, status: None, health, restarts: 0, is_dismissed: false };
        self.units.splice(id..self.units.len().min(id + 1), [unit]);
        self.step(id, hosts, now);
        self.due = Some(now);
        id
    }

    /// Starts the host's services that do not run, unless they have left a daemon behind.
    pub fn start_again(&mut self, host: u8, hosts: &mut Hosts, now: Duration) {
        let may_have_detached = |unit: &Unit| !unit.is_running() && !unit.is_dismissed && unit.status == Some(0);
        let has_daemon = self.of_host(host).any(may_have_detached) && hosts.has_processes(host);
        for id in 0..self.units.len() {
            let unit = &mut self.units[id];
            if unit.service.host == host && !unit.is_running() && !(has_daemon && may_have_detached(unit)) {
                unit.is_dismissed = false;
                unit.restarts = 0;
                // As in Compose, what has come up once does not wait for its dependencies again.
                unit.state = if unit.pid.is_some() { State::Due(now) } else { State::Waiting };
                self.step(id, hosts, now);
            }
        }
        self.due = Some(now);
    }

    /// Before a verb ends the host's processes.
    pub fn dismiss(&mut self, host: u8) {
        for unit in self.units.iter_mut().filter(|unit| unit.service.host == host) {
            unit.is_dismissed = true;
            if !unit.is_running() {
                unit.state = State::Ended;
            }
        }
    }

    pub fn signal(&self, id: usize, number: i32) -> Result<(), String> {
        let unit = self.units.get(id).ok_or_else(|| format!("there is no service {id}"))?;
        let signal = Signal::from_named_raw(number).ok_or_else(|| format!("{number} is no signal"))?;
        let pid = unit.pid.filter(|_| unit.is_running()).and_then(|pid| Pid::from_raw(pid as i32));
        pid.map_or(Ok(()), |pid| rustix::process::kill_process(pid, signal)).map_err(|error| error.to_string())
    }

    /// `swrap run` puts the command on its host, and says in the log what keeps it from running.
    fn spawn(&self, service: &Service, words: &[Text], output: [Stdio; 2], network: &Path) -> io::Result<u32> {
        let [stdout, stderr] = output;
        let mut command = Command::new("/proc/self/exe");
        command.arg0("swrap").args(["run", "--host", &service.host.to_string(), "--dir"]).arg(network).arg("--");
        command.args(words.iter().map(Text::os)).current_dir(service.folder.as_ref().map_or("/".into(), Text::os));
        command.env_clear().envs(service.environment.iter().map(|(name, value)| (name.os(), value.os())));
        command.envs(&service.variables).stdin(Stdio::null()).stdout(stdout).stderr(stderr).process_group(0);
        let descriptors = self.descriptors;
        // SAFETY: the hook is async-signal-safe.
        unsafe { command.pre_exec(move || Ok(setrlimit(Resource::Nofile, descriptors)?)) };
        // `reap` waits for it.
        command.spawn().map(|child| child.id())
    }

    fn launch(&mut self, id: usize, hosts: &mut Hosts, now: Duration) -> io::Result<()> {
        let service = &self.units[id].service;
        let host = service.host;
        let copy = service.log.as_ref().map(|path| PathBuf::from(path.os()));
        let pipe = self.logs.open((host, &hosts.name(host).unwrap_or_default()), copy.as_deref())?;
        let pid = self.spawn(service, &service.command, [pipe.try_clone()?.into(), pipe.into()], &hosts.network)?;
        let command = service.command.iter().map(|word| word.os().to_string_lossy().into()).collect();
        hosts.children.insert(pid, host);
        hosts.record(host, Kind::Start { process: Some(process(service, pid)), command });
        let health = service.healthcheck.as_ref().map(|check| Health::new(check, now)).unwrap_or_default();
        let unit = &mut self.units[id];
        unit.state = State::Running { since: now };
        unit.pid = Some(pid);
        unit.status = None;
        unit.health = health;
        Ok(())
    }

    /// The first dependency that is not met yet. The error says why one never will be.
    fn awaited<'a>(&self, service: &'a Service) -> Result<Option<&'a Dependency>, String> {
        for dependency @ Dependency { group, condition, is_required } in &service.depends_on {
            for unit in self.units.iter().filter(|unit| unit.service.group.as_ref() == Some(group)) {
                match unit.meets(*condition) {
                    Ok(false) => return Ok(Some(dependency)),
                    Err(why) if *is_required => return Err(format!("needs {group}, which {why}")),
                    _ => {}
                }
            }
        }
        Ok(None)
    }

    /// Does what is due for one service, and tells when there is more.
    fn step(&mut self, id: usize, hosts: &mut Hosts, now: Duration) -> Option<Duration> {
        let unit = &self.units[id];
        let starts = match unit.state {
            _ if hosts.fixed_state(unit.service.host).is_some() => return None,
            State::Waiting => self.awaited(&unit.service).map(|awaited| awaited.is_none()),
            State::Due(time) if time > now => return Some(time),
            State::Due(_) => Ok(true),
            State::Running { .. } if !unit.is_dismissed => return self.check_health(id, hosts, now),
            _ => Ok(false),
        };
        let launch = |starts| if starts { self.launch(id, hosts, now).map(|()| true) } else { Ok(false) };
        match starts.map(launch).and_then(|it| it.map_err(|error| format!("cannot be started: {error}"))) {
            Ok(started) => started.then_some(now),
            Err(why) => {
                self.units[id].state = State::Broken(why);
                Some(now)
            }
        }
    }

    fn check_health(&mut self, id: usize, hosts: &mut Hosts, now: Duration) -> Option<Duration> {
        let Unit { service, health, .. } = &self.units[id];
        let check = service.healthcheck.clone()?;
        if health.due > now {
            return Some(health.due);
        }
        if let Some(late) = health.probe.and_then(|pid| Pid::from_raw(pid as i32)) {
            let _ = rustix::process::kill_process_group(late, Signal::KILL);
            return None;
        }
        let words: Vec<_> = check.command.iter().map(Text::new).collect();
        let spawned = self.spawn(service, &words, [Stdio::null(), Stdio::null()], &hosts.network);
        hosts.children.extend(spawned.iter().map(|&pid| (pid, service.host)));
        let health = &mut self.units[id].health;
        health.probe = spawned.ok();
        health.due = now + check.timeout;
        if health.probe.is_none() {
            health.note(&check, false, now);
        }
        Some(health.due)
    }

    /// For when a host has been paused and is no longer.
    pub fn wake(&mut self, now: Duration) {
        self.due = Some(now);
    }

    pub fn catch_up(&mut self, hosts: &mut Hosts, now: Duration) -> Option<Duration> {
        if self.due.is_some_and(|due| due <= now) {
            self.due = (0..self.units.len()).filter_map(|id| self.step(id, hosts, now)).min();
        }
        self.due
    }

    /// Collects the children that have ended. The lab adopts its hosts' orphans too.
    pub fn reap(&mut self, hosts: &mut Hosts, now: Duration) {
        while let Ok(Some((pid, status))) = rustix::process::wait(WaitOptions::NOHANG) {
            let pid = pid.as_raw_nonzero().get() as u32;
            if let Some(host) = hosts.children.remove(&pid) {
                self.logs.drain(host);
                self.note_exit(pid, status, hosts, now);
                self.due = Some(now);
            }
        }
    }

    fn note_exit(&mut self, pid: u32, ended: WaitStatus, hosts: &mut Hosts, now: Duration) -> Option<()> {
        let status = ended.exit_status();
        if let Some(Unit { health, service, .. }) = self.units.iter_mut().find(|unit| unit.health.probe == Some(pid)) {
            health.note(service.healthcheck.as_ref()?, status == Some(0), now);
            return None;
        }
        let id = self.units.iter().position(|unit| unit.is_running() && unit.pid == Some(pid))?;
        let unit = &mut self.units[id];
        let signal = ended.terminating_signal();
        unit.status = status.or(signal.map(|signal| -signal));
        if matches!(unit.state, State::Running { since } if now - since >= GOOD_RUN) {
            unit.restarts = 0;
        }
        let pause = unit.pause_before_restart();
        unit.restarts += u32::from(pause.is_some());
        unit.state = pause.map_or(State::Ended, |pause| State::Due(now + pause));
        let unit = &self.units[id];
        let host = unit.service.host;
        let goes_on = self.of_host(host).any(Unit::is_running) || !unit.is_dismissed && hosts.has_processes(host);
        let state = hosts.fixed_state(host).unwrap_or(if goes_on { HostState::Running } else { HostState::Stopped });
        hosts.record(host, Kind::Exit { process: process(&unit.service, pid), status, signal, state });
        Some(())
    }

    fn progress(&self, unit: &Unit, now: Duration) -> Progress {
        let is_checked = unit.service.healthcheck.is_some();
        match &unit.state {
            State::Waiting => {
                Progress::Waiting(self.awaited(&unit.service).ok().flatten().map_or(String::new(), describe))
            }
            State::Broken(why) => Progress::Failed(why.clone()),
            State::Ended if unit.is_dismissed || unit.status == Some(0) => Progress::Ended,
            State::Due(_) if unit.status == Some(0) => Progress::Ready,
            State::Due(_) if unit.restarts < HOPELESS => {
                Progress::Starting(format!("{}, and starts again", unit.failure()))
            }
            State::Ended | State::Due(_) => Progress::Failed(unit.failure()),
            State::Running { .. } if is_checked => match unit.health.verdict {
                Verdict::Starting => Progress::Starting("waits for its health check to pass".into()),
                Verdict::Healthy => Progress::Ready,
                Verdict::Unhealthy => Progress::Failed("is unhealthy".into()),
            },
            State::Running { since } if now < *since + SETTLING => Progress::Starting("has just started".into()),
            State::Running { .. } => Progress::Ready,
        }
    }

    pub fn row(&self, id: usize, hosts: &mut Hosts, now: Duration) -> ServiceRow {
        let unit @ &Unit { pid, status, service: Service { host, .. }, .. } = &self.units[id];
        ServiceRow {
            id,
            host,
            name: hosts.name(host).unwrap_or_default(),
            pid,
            status,
            progress: self.progress(unit, now),
        }
    }

    pub fn rows(&self, hosts: &mut Hosts, now: Duration) -> Vec<ServiceRow> {
        (0..self.units.len()).map(|id| self.row(id, hosts, now)).collect()
    }
}

fn process(service: &Service, pid: u32) -> Process {
    let program = PathBuf::from(service.command.first().map(Text::os).unwrap_or_default());
    Process { pid, name: program.file_name().unwrap_or_default().to_string_lossy().into() }
}

fn describe(Dependency { group, condition, .. }: &Dependency) -> String {
    let goal = match condition {
        Condition::Started => "start",
        Condition::Healthy => "be healthy",
        Condition::Completed => "complete",
    };
    format!("waits for {group} to {goal}")
}
