//! Nodes with default settings in containers of 512 MiB, under loads that ask for many times that.

use std::io::Write;
use std::process::Command;
use std::time::Duration;

use dstore::Status;

use super::{Hosts, docker};
use crate::support::{Redis, Sandbox, assert_has, encode, in_project, output_of, until};

const MIB: usize = 1 << 20;

struct Cluster {
    hosts: Hosts,
    /// Of `db-1`, which takes all the load.
    address: String,
}

impl Cluster {
    fn start(sandbox: &Sandbox) -> Cluster {
        let root = sandbox.path("root");
        output_of(Command::new(in_project("deploy/rootfs.sh")).arg(&root).arg(&sandbox.binary));
        let mut hosts = Hosts::new("memory", &root);
        for name in ["db-1", "db-2", "db-3"] {
            let line = format!(
                "/bin/dstore node --name {name} --dir /data/d --bind 0.0.0.0 --insecure \
                 --peers db-1:6379,db-2:6379,db-3:6379"
            );
            hosts.start(
                "--memory 512m --memory-swap 512m -v /data",
                &line.split(' ').collect::<Vec<_>>(),
            );
        }
        let mut inspect =
            docker("inspect -f {{range.NetworkSettings.Networks}}{{.IPAddress}}{{end}}");
        let address = output_of(inspect.arg(&hosts.containers[0])).trim().into();
        let cluster = Cluster { hosts, address };
        cluster.expect_unharmed("the start");
        cluster
    }

    fn connect(&self) -> Redis {
        Redis::at(&self.address, 6379)
    }

    /// Each of so many clients sends one of `commands` in turn, twice, and gets its reply or a refusal.
    fn load(&self, clients: usize, commands: impl IntoIterator<Item = String>) {
        let commands: Vec<_> = commands.into_iter().collect();
        let name = commands[0].lines().nth(2).unwrap();
        std::thread::scope(|scope| {
            for command in commands.iter().cycle().take(clients) {
                let mut redis = self.connect();
                scope.spawn(move || {
                    for _ in 0..2 {
                        redis.send(command);
                        let reply = redis.reply().unwrap_or_else(|| panic!("no reply to {name}"));
                        let causes = ["-UNAVAILABLE", "-UNKNOWN", "limits."];
                        let is_clear = causes.iter().any(|cause| reply.contains(cause));
                        assert!(!reply.starts_with('-') || is_clear, "{name}: {reply}");
                    }
                });
            }
        });
        self.expect_unharmed(name);
    }

    /// The kernel has killed nothing, and a write goes through.
    fn expect_unharmed(&self, after: &str) {
        let (code, text) =
            self.hosts.exec(0, "/bin/dstore status --json --check available --wait 90s");
        assert_eq!(code, 0, "after {after}: {text}");
        for brick in serde_json::from_str::<Status>(&text).unwrap().bricks {
            assert!(!brick.restart_causes.contains_key("exited"), "after {after}: {brick:?}");
        }
        for container in &self.hosts.containers {
            let mut inspect = docker("inspect -f {{.State.Running}}/{{.State.OOMKilled}}");
            assert_eq!(output_of(inspect.arg(container)).trim(), "true/false", "after {after}");
        }
        until("it serves", || self.connect().run("SET k v") == "+OK");
    }
}

#[test]
#[ignore = "SKIPPED: needs a Docker engine; .ci/run runs it"]
fn a_node_sizes_itself_to_its_container_and_refuses_what_does_not_fit() {
    let cluster = Cluster::start(&Sandbox::new());
    assert_has(&cluster.hosts.exec(0, "/bin/dstore config show").1, "memory = \"512MiB\"");
    let (largest, keys) = ("v".repeat(16 * MIB), ["a", "b", "c", "d"]);
    let sets = || keys.map(|key| encode(&["SET", key, &largest]));
    for key in keys {
        until("the largest value fits", || {
            cluster.connect().call(&["SET", key, &largest]) == "+OK"
        });
    }
    cluster.load(40, sets());
    cluster.load(200, [encode(&["SET", "medium", &largest[..MIB]])]);
    cluster.load(64, keys.map(|key| encode(&["GET", key])));
    cluster.load(16, [encode(&[&["MGET"][..], &keys.repeat(25)].concat())]);
    cluster.load(64, (0..64).map(|key| encode(&["SETRANGE", &format!("r{key}"), "16000000", "x"])));
    let fields = keys.map(|field| encode(&["HSET", "hash", field, &largest[..MIB]]));
    cluster.load(250, fields.into_iter().chain([encode(&["HGETALL", "hash"])]));
    let hoard = "local all = {} for i = 1, 1e9 do all[i] = string.rep('x', 1e5) .. i end";
    cluster.load(64, (0..64).map(|key| encode(&["EVAL", hoard, "1", &format!("s{key}")])));

    // Clients that never read, and clients that never finish their command.
    let unfinished =
        format!("*1000\r\n{}", format!("$60000\r\n{}\r\n", &largest[..60_000]).repeat(16));
    for (clients, bytes) in [(64, encode(&["GET", "a"]).repeat(200)), (700, unfinished)] {
        let mut stalled: Vec<_> = (0..clients).map(|_| cluster.connect()).collect();
        for socket in stalled.iter_mut().map(|redis| redis.0.get_mut()) {
            // The node may drop it, or take no more from it.
            socket.set_write_timeout(Some(Duration::from_millis(20))).unwrap();
            let _ = socket.write_all(bytes.as_bytes());
        }
        cluster.expect_unharmed("stalled clients");
    }

    // What is sent to a frozen peer piles up.
    output_of(docker("pause").arg(&cluster.hosts.containers[2]));
    cluster.load(40, sets());
    output_of(docker("unpause").arg(&cluster.hosts.containers[2]));
    until("all is well", || cluster.hosts.exec(0, "/bin/dstore status --check healthy").0 == 0);
    cluster.expect_unharmed("catching up");
}
