//! Three hosts in network namespaces, which can be cut off from each other and not from the test.

use std::process::Command;

use crate::support::{Sandbox, output_of};

/// The namespaces go when this is dropped, and their links with them.
pub struct Hosts {
    prefix: String,
    /// The first three numbers of each address.
    network: String,
}

fn ip(line: &str) {
    output_of(Command::new("ip").args(line.split(' ')));
}

impl Hosts {
    /// Named after the sandbox's port, which no other test has. The addresses are of the range for benchmarks.
    pub fn new(sandbox: &Sandbox) -> Hosts {
        let hosts = Hosts {
            prefix: format!("ds{}", sandbox.port),
            network: format!("198.18.{}", sandbox.port / 16 % 256),
        };
        let Hosts { prefix, network } = &hosts;
        ip(&format!("netns add {prefix}-hub"));
        ip(&format!("-n {prefix}-hub link add hub up type bridge"));
        for (host, end) in [("0", 10), ("1", 11), ("2", 12), ("test", 1)] {
            let within =
                if host == "test" { String::new() } else { format!("-n {prefix}-{host} ") };
            if host != "test" {
                ip(&format!("netns add {prefix}-{host}"));
                ip(&format!("{within}link set lo up"));
            }
            ip(&format!(
                "{within}link add {prefix} up type veth peer name to-{host} netns {prefix}-hub"
            ));
            ip(&format!("-n {prefix}-hub link set to-{host} up master hub"));
            ip(&format!("{within}address add {network}.{end}/24 dev {prefix}"));
        }
        hosts
    }

    pub fn address(&self, host: usize) -> String {
        format!("{}.1{host}", self.network)
    }

    /// `command`, to be run on `host`.
    pub fn on(&self, host: usize, command: &Command) -> Command {
        let mut within = Command::new("ip");
        within
            .args(["netns", "exec", &format!("{}-{host}", self.prefix)])
            .arg(command.get_program());
        within.args(command.get_args()).current_dir(command.get_current_dir().unwrap());
        within.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        within
    }

    /// With `add`, drops all that `host` sends to the other two. With `del`, no longer.
    pub fn cut(&self, host: usize, verb: &str) {
        for other in (0..3).filter(|&other| other != host) {
            ip(&format!(
                "-n {}-{host} route {verb} blackhole {}",
                self.prefix,
                self.address(other)
            ));
        }
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["link", "del", &self.prefix]).output();
        for host in ["0", "1", "2", "hub"] {
            let _ = Command::new("ip")
                .args(["netns", "del", &format!("{}-{host}", self.prefix)])
                .output();
        }
    }
}
