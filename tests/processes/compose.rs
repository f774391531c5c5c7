//! `deploy/Dockerfile` and `deploy/compose.yaml`, in a real Docker engine; and what else needs one.

mod memory;
mod systemd;

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::security::PASSWORD;
use crate::support::{Load, Redis, Sandbox, assert_has, in_project, outcome_of, output_of, until};

/// Nothing may leave the project's network, not even a question for a name.
const ISOLATION: &str = "
services: {db-1: {dns: 127.0.0.1}, db-2: {dns: 127.0.0.1}, db-3: {dns: 127.0.0.1}}
networks: {default: {internal: true}}
";

fn docker(line: &str) -> Command {
    let mut command = Command::new("docker");
    command.args(line.split(' '));
    command
}

/// Containers that Compose does not know, on a network of their own, with their one image.
struct Hosts {
    /// Of the image and of the network.
    name: String,
    containers: Vec<String>,
}

impl Hosts {
    /// The image has the files under `root`.
    fn new(purpose: &str, root: &Path) -> Hosts {
        let name = format!("dstore{}-{purpose}", std::process::id());
        let hosts = Hosts { name: name.clone(), containers: Vec::new() };
        fs::write(root.join("Dockerfile"), "FROM scratch\nCOPY . /\n").unwrap();
        output_of(docker(&format!("build --force-rm -t {name}")).arg(root));
        output_of(&mut docker(&format!("network create --internal {name}")));
        hosts
    }

    /// Starts `db-1`, then `db-2`, and so on.
    fn start(&mut self, options: &str, command: &[&str]) {
        let (name, host) = (&self.name, format!("db-{}", self.containers.len() + 1));
        self.containers.push(format!("{name}-{host}"));
        let place = format!("--network {name} --network-alias {host} --dns 127.0.0.1");
        let line = format!("run -d --name {name}-{host} {place} {options} {name}");
        output_of(docker(&line).args(command));
    }

    fn exec(&self, index: usize, line: &str) -> (i32, String) {
        outcome_of(&mut docker(&format!("exec {} {line}", self.containers[index])))
    }
}

impl Drop for Hosts {
    fn drop(&mut self) {
        for container in &self.containers {
            if std::thread::panicking() {
                eprintln!("{}", outcome_of(docker("logs --tail 40").arg(container)).1);
            }
            outcome_of(docker("rm --force --volumes").arg(container));
        }
        for line in ["network rm", "rmi"] {
            outcome_of(docker(line).arg(&self.name));
        }
    }
}

/// Its name is also that of its image, and begins those of all else that it makes.
struct Project {
    name: String,
    sandbox: Sandbox,
}

impl Project {
    fn compose(&self, line: &str) -> Command {
        let has_plugin = outcome_of(&mut docker("compose version")).0 == 0;
        let mut command =
            if has_plugin { docker("compose") } else { Command::new("docker-compose") };
        command.args(["-p", &self.name, "-f"]).arg(in_project("deploy/compose.yaml"));
        command.arg("-f").arg(self.sandbox.path("isolation.yaml")).args(line.split(' '));
        command.env("DSTORE_PASSWORD", PASSWORD).env("DSTORE_IMAGE", &self.name);
        command
    }

    /// No image can be pulled, so the one to build in is made of this host's tools and this build.
    fn build_image(&self) {
        let tools = ["/bin/sh", "/bin/bash", "/bin/cp", "/bin/mkdir", "/usr/bin/ldd"];
        let (root, name) = (self.sandbox.path("root"), &self.name);
        output_of(
            Command::new(in_project("deploy/rootfs.sh"))
                .arg(&root)
                .args(tools)
                .arg(&self.sandbox.binary),
        );
        fs::write(
            root.join("Dockerfile"),
            format!("FROM scratch\nLABEL project={name}\nCOPY . /\n"),
        )
        .unwrap();
        output_of(docker(&format!("build --force-rm -t {name}-tools")).arg(&root));
        let arguments =
            format!("--build-arg BUILD_IMAGE={name}-tools --build-arg BINARY=/bin/dstore");
        let mut build = docker(&format!(
            "build --force-rm --network none -f deploy/Dockerfile -t {name} {arguments} ."
        ));
        output_of(build.current_dir(in_project("")));
    }

    fn container(&self, service: &str) -> String {
        let labels = format!(
            "-f label=com.docker.compose.project={} -f label=com.docker.compose.service={service}",
            self.name
        );
        output_of(&mut docker(&format!("ps -aq {labels}"))).trim().into()
    }

    /// A docker command with the service's container as its last word.
    fn on(&self, service: &str, line: &str) -> String {
        output_of(docker(line).arg(self.container(service))).trim().into()
    }

    fn address(&self, service: &str) -> String {
        self.on(service, "inspect -f {{range.NetworkSettings.Networks}}{{.IPAddress}}{{end}}")
    }

    fn redis(&self, service: &str) -> Redis {
        let mut redis = Redis::at(&self.address(service), 6379);
        redis.expect(&format!("PING => -NOAUTH...\nAUTH {PASSWORD} => +OK"));
        redis
    }

    fn dstore(&self, line: &str) -> (i32, String) {
        outcome_of(&mut docker(&format!("exec {} dstore {line}", self.container("db-1"))))
    }

    fn until_healthy(&self) {
        let (code, text) = self.dstore("status --check healthy --wait 90s");
        assert_eq!(code, 0, "{text}");
    }

    fn until_degraded(&self) {
        until("the loss is noticed", || self.dstore("status").1.starts_with("degraded"));
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let name = &self.name;
        if std::thread::panicking() {
            eprintln!("{}", outcome_of(&mut self.compose("logs --no-color")).1);
        }
        for line in ["unpause", "down --volumes --timeout 1"] {
            outcome_of(&mut self.compose(line));
        }
        outcome_of(&mut docker(&format!("network rm {name}-squatter")));
        let stages =
            outcome_of(&mut docker(&format!("images -q -f dangling=true -f label=project={name}")))
                .1;
        outcome_of(
            docker(&format!("rmi {name}")).args(stages.lines()).arg(format!("{name}-tools")),
        );
    }
}

#[test]
#[ignore = "SKIPPED: needs a Docker engine and Compose; .ci/run runs it"]
fn the_compose_cluster_loses_no_acknowledged_write_whatever_happens_to_its_containers() {
    let project =
        Project { name: format!("dstore{}", std::process::id()), sandbox: Sandbox::new() };
    let (name, compose) = (&project.name, |line| output_of(&mut project.compose(line)));
    fs::write(project.sandbox.path("isolation.yaml"), ISOLATION).unwrap();
    project.build_image();
    assert_has(
        &outcome_of(&mut docker(&format!("run --rm --network none {name}"))).1,
        "needs a client password",
    );
    compose("up -d");
    project.until_healthy();
    let pid = project.on("db-1", "inspect -f {{.State.Pid}}");
    assert_has(&fs::read_to_string(format!("/proc/{pid}/status")).unwrap(), "Uid:\t65532");

    project.redis("db-2").expect("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster => *[127.0.0.1 6380]");
    until("all are listed", || {
        project.redis("db-1").run("CLUSTER SLOTS").contains("127.0.0.1 :18381")
    });

    let mut load = Load::through(4, || project.redis("db-1"));
    let network = format!("{name}_default");
    for (service, strike, mend) in [
        ("db-2", "kill".to_owned(), "start".to_owned()),
        ("db-3", "pause".into(), "unpause".into()),
        (
            "db-2",
            format!("network disconnect {network}"),
            format!("network connect --alias db-2 {network}"),
        ),
    ] {
        project.on(service, &strike);
        project.until_degraded();
        load.advance();
        project.on(service, &mend);
        project.until_healthy();
        load.advance();
    }
    project.on("db-3", "rm --force");
    output_of(&mut docker(&format!("volume rm {name}_db-3")));
    project.until_degraded();
    compose("up -d db-3");
    project.until_healthy();
    until("it tells of its rebuild", || project.dstore("events").1.contains("rebuilt"));
    load.advance();
    assert_eq!(load.errors_so_far(), 0);

    let addresses = || ["db-1", "db-2", "db-3"].map(|service| project.address(service));
    let before = addresses();
    let subnet = output_of(
        docker("network inspect -f {{range.IPAM.Config}}{{.Subnet}}{{end}}").arg(&network),
    );
    compose("kill");
    load.stop();
    compose("down");
    output_of(&mut docker(&format!(
        "network create --internal --subnet {} {name}-squatter",
        subnet.trim()
    )));
    compose("up -d");
    project.until_healthy();
    assert!(addresses().iter().all(|address| !before.contains(address)));
    until("all copies agree", || project.dstore("verify").0 == 0);
    until("Docker finds it healthy", || {
        project.on("db-3", "inspect -f {{.State.Health.Status}}") == "healthy"
    });
    project.on("db-1", "stop");
    assert_eq!(project.on("db-1", "inspect -f {{.State.ExitCode}}"), "0");
    load.read_back(&mut project.redis("db-3"));
}
