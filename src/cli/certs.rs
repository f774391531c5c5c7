//! `certs`.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::Args;

use super::{Failure, print};
use crate::security::authority::{ADMIN, Authority, CLIENT, MAX_DAYS};

#[derive(Args)]
pub struct CertsArgs {
    /// The nodes, by the host names or IP addresses that clients call them
    #[arg(required = true, value_name = "HOST", value_parser = host)]
    nodes: Vec<String>,
    /// Where the CA is, or is made
    #[arg(long, default_value = "certs", value_name = "D")]
    dir: PathBuf,
    /// Further names by which clients call these nodes, such as a load balancer's
    #[arg(long, value_name = "HOST,...", value_delimiter = ',', value_parser = wildcard_host)]
    also: Vec<String>,
    /// How long the certificates last
    #[arg(long, default_value_t = 3650, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_DAYS)))]
    days: u32,
    /// Replace the certificates that these nodes and the admin have
    #[arg(long)]
    renew: bool,
}

#[derive(Debug, thiserror::Error)]
enum HostError {
    #[error("that directory is made anyway; name only the nodes")]
    ReservedDirectory,
    #[error("that is a file of the CA; use another name")]
    ReservedFile,
    #[error("use a host name or an IP address, without a port")]
    Malformed,
}

fn host(text: &str) -> Result<String, HostError> {
    let is_name = rustls::pki_types::DnsName::try_from(text).is_ok();
    match text {
        ADMIN | CLIENT => Err(HostError::ReservedDirectory),
        "ca.crt" | "ca.key" => Err(HostError::ReservedFile),
        _ if is_name || text.parse::<IpAddr>().is_ok() => Ok(text.into()),
        _ => Err(HostError::Malformed),
    }
}

fn wildcard_host(text: &str) -> Result<String, HostError> {
    host(text.strip_prefix("*.").unwrap_or(text)).map(|_| text.into())
}

pub fn certs(args: &CertsArgs) -> Result<(), Failure> {
    let authority = Authority::open(&args.dir).map_err(Failure::usage)?;
    let report = |made: bool, name: &str, purpose: &str| {
        let verb = if made { "made" } else { "kept" };
        print(format!("{verb} {}: {purpose}\n", args.dir.join(name).display()))
    };
    report(authority.is_new, "ca.key", "keep it safe and off the nodes; more nodes will need it")?;
    let nodes = args.nodes.iter().map(|node| (node.as_str(), "for that node's --certs"));
    let others =
        [(ADMIN, "for the operator's --certs"), (CLIENT, "for applications; it has no secret")];
    let mut kept_a_node = false;
    for (name, purpose) in nodes.chain(others) {
        let makes = args.renew || authority.is_new || !authority.has(name);
        if makes {
            authority.issue(name, &args.also, args.days).map_err(Failure::usage)?;
        }
        kept_a_node |= !makes && ![ADMIN, CLIENT].contains(&name);
        report(makes, name, purpose)?;
    }
    print(match (kept_a_node, args.also.is_empty()) {
        (false, _) => "",
        (true, true) => "--renew replaces the certificates that were kept\n",
        (true, false) => {
            "--also added no name to those that were kept; it takes --renew for that\n"
        }
    })
}
