//! The end of a lab: the orderly one, and what is done for one that was killed.

use std::collections::HashMap;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{fs, thread};

use lan::Lan;
use relay::Relay;
use serde_json::Value;
use stack::net::shared_state;
use wire::Subnet;
use wire::badge::LabId;

use crate::control::Caller;
use crate::events::{self, Kind};
use crate::folder::{FOLDER_LINK, ID_LINK};
use crate::jobs::Job;
use crate::lab::{Closing, Lab, Site};
use crate::processes;
use crate::protocol::{CONTROL, Verb};

/// How long what is in flight is still delivered, where programs outlive the lab.
const LAST_DELIVERIES: Duration = Duration::from_secs(3);
/// The time that processes get to end when the lab's own command has ended.
const SHORT_GRACE: Duration = Duration::from_secs(2);

impl Lab {
    /// Begins to go down. With a `caller`, that is `swrap down`.
    pub fn close(&mut self, caller: Option<Caller>, now: Duration) {
        if self.closing.is_none() {
            // A harness's programs may outlive a relay, but no host outlives its LAN.
            let ends_all = caller.is_some() || self.lan.is_some();
            let hosts = if ends_all { (1..u8::MAX).collect() } else { self.services.hosts() };
            hosts.iter().for_each(|&host| self.services.dismiss(host));
            let mut job =
                Job::new(Verb::Stop, self.notices(hosts.into_iter(), caller.is_none().then_some(SHORT_GRACE)), now);
            job.spared = caller.as_ref().map(|caller| caller.pid);
            self.jobs.extend((!job.hosts.is_empty()).then_some(job));
            self.closing =
                Some(Closing { callers: Vec::new(), deadline: if ends_all { now } else { now + LAST_DELIVERIES } });
        }
        self.closing.iter_mut().zip(caller).for_each(|(closing, caller)| closing.callers.push(caller));
    }

    pub fn may_leave(&self, now: Duration) -> bool {
        let has_delivered = |closing: &Closing| closing.deadline <= now || !self.relay.has_deliveries();
        self.jobs.is_empty() && self.closing.as_ref().is_some_and(has_delivered)
    }

    /// Takes the lab out of its network. Its callers see their lines close when the process ends.
    pub fn leave(mut self, now: Duration) {
        self.ports.close(&self.directory);
        self.relay.leave();
        self.relay.take_news().into_iter().for_each(|news| self.record(news));
        let state = unix::view(&self.site.network, Subnet::Ten).ok().and_then(|it| shared_state::known(it.directory()));
        let counts = state.iter().flat_map(|state| (0..=u8::MAX).zip(&state.datagrams_sent));
        let counts = counts.map(|(host, count)| (host, count.load(Relaxed))).filter(|&(_, count)| count > 0);
        let datagrams = counts.filter_map(|(host, count)| Some((self.hosts.name(host)?, count))).collect();
        self.services.reap(&mut self.hosts, now);
        self.hosts.events.add(None, Kind::Down { datagrams, unlisted: self.hosts.events.unlisted });
        self.hosts.events.flush();
        if let Some(lan) = self.lan.take() {
            lan.leave();
        }
        for file in [CONTROL, ID_LINK, FOLDER_LINK] {
            let _ = fs::remove_file(self.directory.path(file));
        }
        let _ = fs::remove_file(self.site.folder.network_link());
        remove_disposable(&self.site);
        self.lock = None;
        for caller in self.closing.take().into_iter().flat_map(|closing| closing.callers) {
            caller.reply(&Ok(Value::Null));
            std::mem::forget(caller);
        }
    }
}

fn remove_disposable(site: &Site) {
    site.disposable.iter().for_each(|folder| _ = fs::remove_dir_all(folder));
}

/// Kills every process that wears the lab's badge.
fn kill_all(lab: LabId) {
    const LONGEST: Duration = Duration::from_secs(10);
    let begun = Instant::now();
    let none = HashMap::new();
    let others = || processes::of_hosts(lab, &none, |_| true).filter(|it| it.process.pid != std::process::id());
    while others().filter(|member| member.signal(libc::SIGKILL).is_ok()).count() > 0 && begun.elapsed() < LONGEST {
        thread::sleep(Duration::from_millis(2));
    }
}

/// Does for a lab that has died what it can no longer do. Its sockets stay, so that nothing goes around it.
pub fn bury(site: &Site) {
    Relay::mourn(&site.network);
    // The network of a project's lab may have been removed with all else in the temporary directory.
    if Lan::is_in(&site.network) || !Path::exists(&site.network) {
        kill_all(site.id);
    }
    remove_disposable(site);
}

/// The same for the last lab of a project's `folder`, of which only the files are left to tell.
pub fn bury_last(folder: &crate::folder::Folder) {
    let Ok(network) = fs::read_link(folder.network_link()) else { return };
    // A copy of a project's folder leads to the original's lab.
    if crate::client::is_alive(&network) {
        return drop(fs::remove_file(folder.network_link()));
    }
    let _ = events::mend(&folder.events());
    let remains =
        fs::read(folder.remains()).ok().and_then(|text| serde_json::from_slice::<(String, Vec<_>)>(&text).ok());
    if let Some((id, disposable)) = remains.and_then(|(id, folders)| Some((LabId::parse(id.as_bytes())?, folders))) {
        // The file may have come with a copy of the project, so only what that very lab has made is removed.
        let disposable = if crate::folder::lab_id(&network) == Some(id) { disposable } else { Vec::new() };
        bury(&Site { id, network, folder: folder.clone(), scratch: Default::default(), disposable });
    }
    let _ = fs::remove_file(folder.network_link());
}
