//! The keys that Compose knows, and which of them are honoured.

use std::collections::BTreeSet;

use crate::node::Node;
use crate::text::Result;

/// The keys of one sort of map, each list with spaces between them.
pub struct Keys {
    what: &'static str,
    honoured: &'static str,
    ignored: &'static str,
}

pub const TOP: Keys = Keys {
    what: "a compose file",
    honoured: "name networks services version",
    ignored: "configs include models secrets volumes",
};
pub const EXTENSION: Keys = Keys { what: "x-swrap", honoured: "faults", ignored: "" };
pub const SERVICE: Keys = Keys {
    what: "a service",
    honoured: "build command depends_on deploy entrypoint env_file environment extra_hosts healthcheck hostname networks ports \
        profiles restart scale stop_grace_period stop_signal working_dir",
    ignored: "annotations attach blkio_config cap_add cap_drop cgroup cgroup_parent configs container_name cpu_count cpu_percent \
        cpu_period cpu_quota cpu_rt_period cpu_rt_runtime cpu_shares cpus cpuset credential_spec develop device_cgroup_rules \
        devices dns dns_opt dns_search domainname expose extends external_links gpus group_add image init ipc isolation \
        label_file labels links logging mac_address mem_limit mem_reservation mem_swappiness memswap_limit models network_mode \
        oom_kill_disable oom_score_adj pid pids_limit platform post_start pre_stop privileged provider pull_policy \
        pull_refresh_after read_only runtime secrets security_opt shm_size stdin_open storage_opt sysctls tmpfs tty ulimits \
        use_api_socket user userns_mode uts volumes volumes_from",
};
pub const DEPLOY: Keys = Keys {
    what: "deploy",
    honoured: "replicas",
    ignored: "endpoint_mode labels mode placement resources restart_policy rollback_config update_config",
};
pub const HEALTHCHECK: Keys = Keys {
    what: "healthcheck",
    honoured: "disable interval retries start_interval start_period test timeout",
    ignored: "",
};
pub const DEPENDENCY: Keys = Keys { what: "a dependency", honoured: "condition required", ignored: "restart" };
pub const PORT: Keys =
    Keys { what: "a port", honoured: "host_ip mode protocol published target", ignored: "app_protocol name" };
pub const ENV_FILE: Keys = Keys { what: "env_file", honoured: "format path required", ignored: "" };
pub const MEMBERSHIP: Keys = Keys {
    what: "a service's network",
    honoured: "aliases",
    ignored: "driver_opts gw_priority interface_name ipv4_address ipv6_address link_local_ips mac_address priority",
};
pub const NETWORK: Keys = Keys {
    what: "a network",
    honoured: "enable_ipv6",
    ignored: "attachable driver driver_opts enable_ipv4 external internal ipam labels name",
};

/// How many letters must be added, removed or changed to make one word of the other.
fn distance(a: &str, b: &str) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (done, letter) in a.bytes().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], done + 1);
        for (index, other) in b.bytes().enumerate() {
            let best = (diagonal + usize::from(letter != other)).min(row[index] + 1).min(row[index + 1] + 1);
            diagonal = std::mem::replace(&mut row[index + 1], best);
        }
    }
    row[b.len()]
}

impl Keys {
    /// Fails at a key that Compose does not know, and adds those that are not honoured to `ignored`.
    pub fn check(&self, node: &Node, ignored: &mut BTreeSet<String>) -> Result<()> {
        let has = |list: &str, key| list.split(' ').any(|known| known == key);
        for (key, value) in node.entries(self.what)? {
            if has(self.ignored, key) && !key.is_empty() {
                ignored.insert(key.into());
            } else if !has(self.honoured, key) && !key.starts_with("x-") {
                let all = self.honoured.split(' ').chain(self.ignored.split_whitespace());
                let nearest = all
                    .map(|known| (distance(&key.to_ascii_lowercase(), known), known))
                    .min()
                    .filter(|&(far, _)| far <= 2);
                let hint = nearest.map_or(String::new(), |(_, known)| format!("; did you mean {known}?"));
                return Err(value.error(format!("{} has no key {key}{hint}", self.what)));
            }
        }
        Ok(())
    }
}
