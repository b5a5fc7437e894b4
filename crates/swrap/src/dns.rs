//! `swrap dns`.

use std::path::Path;

use anyhow::Result;
use clap::Subcommand;
use lab::client::ask;
use lab::protocol::Request;
use lan::zone::Entry;

use crate::{table, target};

#[derive(Subcommand)]
pub enum Action {
    /// Give a name the addresses of hosts, or other records, in place of any before
    Set {
        name: String,
        /// The values are records as a zone file has them: SRV, TXT, CNAME, MX, A or AAAA
        #[arg(long = "type", value_name = "TYPE")]
        kind: Option<String>,
        /// Hosts, or with --type one value for each record
        #[arg(required = true)]
        values: Vec<String>,
    },
    /// Remove a name's records
    Rm { name: String },
    /// List the records that were set
    #[command(alias = "list")]
    Ls {
        /// Print a JSON array, for scripts
        #[arg(long)]
        json: bool,
    },
}

pub fn set_hosts(network: &Path, name: &str, hosts: impl IntoIterator<Item = u8>) -> Result<()> {
    let values = hosts.into_iter().map(|host| host.to_string()).collect();
    ask(network, &Request::SetRecords { name: name.into(), kind: None, values })
}

pub fn act(network: &Path, action: Action) -> Result<String> {
    match action {
        Action::Set { name, kind: None, values } => {
            set_hosts(network, &name, target::hosts(network, &values.join(","))?.0)?
        }
        Action::Set { name, kind, values } => ask(network, &Request::SetRecords { name, kind, values })?,
        Action::Rm { name } => ask(network, &Request::RemoveRecords(name))?,
        Action::Ls { json } => {
            let entries: Vec<Entry> = ask(network, &Request::Records)?;
            let cells = |it: &Entry| {
                [
                    it.name.clone(),
                    it.kind.clone().unwrap_or("hosts".into()),
                    table::plain(it.values.join(", ").as_bytes()),
                ]
            };
            return if json {
                table::json(&entries)
            } else {
                Ok(table::table(["NAME", "TYPE", "VALUES"], entries.iter().map(cells)))
            };
        }
    }
    Ok(String::new())
}
