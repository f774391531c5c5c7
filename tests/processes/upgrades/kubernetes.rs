//! `deploy/kubernetes.yaml` and `deploy/rollout.sh` under Kubernetes's own API server and
//! controllers. No container runs: the test reports the state of the pods, as a kubelet would.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Sandbox, Server, in_project, outcome_of, output_of, until};

/// With no container to run in, `dstore status` succeeds. So only the budget holds a rollout back.
const KUBECTL: &str = "#!/bin/sh\n[ \"$1\" = exec ] || PATH=${PATH#*:} exec kubectl \"$@\"\n";

struct ControlPlane {
    _servers: Vec<Server>,
    sandbox: Sandbox,
}

fn command(sandbox: &Sandbox, line: &str) -> Command {
    let mut words = line.split_whitespace();
    let (mut command, dir) = (Command::new(words.next().unwrap()), sandbox.path(""));
    command.args(words).current_dir(&dir).env("HOME", dir).env("KUBECONFIG", "kubeconfig");
    command
}

impl ControlPlane {
    fn start() -> ControlPlane {
        let sandbox = Sandbox::new();
        let [store, peer, api] = [0, 1, 2].map(|index| sandbox.address(index));
        let config = json!({
            "clusters": [{"name": "c", "cluster": {"server": format!("https://{api}"), "insecure-skip-tls-verify": true}}],
            "users": [{"name": "u", "user": {"token": "token"}}],
            "contexts": [{"name": "x", "context": {"cluster": "c", "user": "u"}}],
            "current-context": "x", "apiVersion": "v1", "kind": "Config",
        });
        fs::write(sandbox.path("kubeconfig"), config.to_string()).unwrap();
        fs::write(sandbox.path("tokens"), "token,admin,1,system:masters").unwrap();
        output_of(&mut command(&sandbox, "openssl genrsa -out key 2048"));
        let spawn = |line: &str| Server::spawn(&mut command(&sandbox, line));
        let mut servers = vec![
            spawn(&format!(
                "etcd --listen-client-urls http://{store} --advertise-client-urls http://{store}
                 --listen-peer-urls http://{peer} --log-level error"
            )),
            spawn(&format!(
                "kube-apiserver --etcd-servers http://{store} --bind-address 127.0.0.1 --secure-port {}
                 --advertise-address 127.0.0.1 --endpoint-reconciler-type none --cert-dir certs
                 --token-auth-file tokens --service-account-issuer test --service-account-key-file key
                 --service-account-signing-key-file key --service-cluster-ip-range 10.0.0.0/24",
                sandbox.port + 2
            )),
        ];
        until("the API is served", || {
            outcome_of(&mut command(&sandbox, "kubectl get --raw /readyz")).0 == 0
        });
        servers.push(spawn(
            "kube-controller-manager --kubeconfig kubeconfig --secure-port 0 --leader-elect=false
             --controllers statefulset,disruption,serviceaccount",
        ));
        ControlPlane { _servers: servers, sandbox }
    }

    fn kubectl(&self, line: &str) -> Command {
        command(&self.sandbox, &format!("kubectl {line}"))
    }

    /// Starts each new pod, and reports it as ready unless it is `down`. Returns, of the pods that
    /// were ready already, the name and the image.
    fn play_kubelet(&self, down: &str) -> BTreeMap<String, String> {
        let listed = self.kubectl("get pods -o json").output().unwrap().stdout;
        let (listed, mut ready) =
            (serde_json::from_slice::<Value>(&listed).unwrap(), BTreeMap::new());
        for pod in listed["items"].as_array().unwrap() {
            let (name, status) = (pod["metadata"]["name"].as_str().unwrap(), &pod["status"]);
            let wanted = if name == down { "False" } else { "True" };
            if status["conditions"][0]["status"] != wanted {
                let condition = json!({"type": "Ready", "status": wanted, "lastTransitionTime": "2020-01-01T00:00:00Z"});
                let patch = json!({"status": {"phase": "Running", "conditions": [condition]}});
                // It may have been evicted meanwhile.
                outcome_of(
                    &mut self.kubectl(&format!("patch pod {name} --subresource status -p {patch}")),
                );
            } else if name != down {
                ready.insert(
                    name.into(),
                    pod["spec"]["containers"][0]["image"].as_str().unwrap().into(),
                );
            }
        }
        ready
    }
}

#[test]
#[ignore = "SKIPPED: needs etcd, kubectl and the servers of Kubernetes; .ci/run runs it"]
fn a_rollout_takes_no_second_pod_while_one_is_down() {
    let cluster = ControlPlane::start();
    output_of(cluster.kubectl("apply -f").arg(in_project("deploy/kubernetes.yaml")));
    let budget_allows = |count| {
        let shown =
            "get pdb dstore -o jsonpath={.status.currentHealthy}/{.status.disruptionsAllowed}";
        output_of(&mut cluster.kubectl(shown)) == count
    };
    until("all pods are ready", || cluster.play_kubelet("").len() == 3 && budget_allows("3/1"));
    until("one is down", || cluster.play_kubelet("dstore-0").len() == 2 && budget_allows("2/0"));
    let untouched = cluster.play_kubelet("dstore-0");
    output_of(&mut cluster.kubectl("set image statefulset/dstore dstore=dstore:new"));

    let (dir, stand_in) = (cluster.sandbox.path(""), cluster.sandbox.path("kubectl"));
    fs::write(&stand_in, KUBECTL).unwrap();
    fs::set_permissions(stand_in, fs::Permissions::from_mode(0o755)).unwrap();
    let path = format!("{}:{}", dir.display(), std::env::var("PATH").unwrap());
    let mut script = command(&cluster.sandbox, "sh -c");
    script.arg("exec \"$0\" >&2").arg(in_project("deploy/rollout.sh"));
    let mut rollout = Server::spawn(script.env("PATH", path));
    until("it has been held back for a while", || {
        assert_eq!(cluster.play_kubelet("dstore-0"), untouched);
        rollout.log().matches("waiting").count() >= 3
    });
    until("all pods are new", || {
        let ready = cluster.play_kubelet("");
        assert!(ready.len() >= 2, "{ready:?}");
        ready.values().filter(|image| *image == "dstore:new").count() == 3
    });
    assert!(rollout.wait().success());
}
