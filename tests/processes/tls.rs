//! `dstore certs`, and TLS on the bridge, for Redis clients and for HTTP.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::Arc;

use dstore::{Client, ConnectOptions};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde_json::json;

use crate::security::{ADMIN_PASSWORD, PASSWORD, ask_bridge, hello};
use crate::support::{
    Load, Sandbox, Server, TIMEOUT, assert_has, exchange, http, output_of, until,
};

impl Sandbox {
    fn secured_nodes(&mut self, settings: &[(&str, &str)]) -> Vec<Server> {
        self.expect("certs n0 n1 n2", 0, "made certs/n2");
        let spawn = |index| {
            let mut command = self.node(index);
            command.arg(format!("--certs=certs/n{index}")).envs(settings.iter().copied());
            Server::spawn(
                command
                    .env("DSTORE_PASSWORD", PASSWORD)
                    .env("DSTORE_ADMIN_PASSWORD", ADMIN_PASSWORD),
            )
        };
        let nodes = [0, 1, 2].map(spawn).map(Server::ready).into();
        self.variables = vec![("DSTORE_CERTS", "certs/admin".into())];
        self.until_healthy();
        nodes
    }

    /// A connection without a certificate of its own, which trusts the CA in `dir`.
    fn tls(&self, offset: u16, dir: &str) -> StreamOwned<ClientConnection, TcpStream> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(self.path(dir).join("ca.crt")).unwrap()).unwrap();
        #[allow(deprecated)]
        let config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        let socket = TcpStream::connect(("127.0.0.1", self.port + offset)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        StreamOwned::new(
            ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap(),
            socket,
        )
    }

    fn exchange_tls(&self, offset: u16, dir: &str, request: &str) -> String {
        let (mut stream, mut reply) = (self.tls(offset, dir), String::new());
        let _ =
            stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut reply));
        reply
    }

    fn copy(&self, from: &str, to: &str, names: &[&str]) {
        fs::create_dir_all(self.path(to)).unwrap();
        for name in names {
            fs::copy(self.path(from).join(name), self.path(to).join(name)).unwrap();
        }
    }
}

#[test]
fn certs_keeps_what_it_has_made_and_its_keys_are_private() {
    let sandbox = Sandbox::new();
    sandbox.expect("certs a 10.0.0.1 --also *.example.com", 0, "made certs/ca.key");
    let read = |name: &str| fs::read(sandbox.path("certs").join(name)).unwrap();
    let (ca, node) = (read("ca.crt"), read("a/tls.crt"));
    sandbox.expect("certs a b", 0, "kept certs/a: for that node's --certs\nmade certs/b");
    assert!(read("a/tls.crt") == node && read("b/ca.crt") == ca && read("client/ca.crt") == ca);
    sandbox.expect("certs a --also lb", 0, "--also added no name");
    sandbox.expect("certs a --renew", 0, "kept certs/ca.key");
    assert!(read("a/tls.crt") != node && read("ca.crt") == ca);
    assert_eq!(fs::read_dir(sandbox.path("certs/client")).unwrap().count(), 1);
    for key in ["ca.key", "a/tls.key", "admin/tls.key"] {
        assert_eq!(
            sandbox.path("certs").join(key).metadata().unwrap().permissions().mode() & 0o077,
            0
        );
    }
    for name in ["../up", "a:6379", "admin"] {
        sandbox.expect(&format!("certs {name}"), 2, "invalid value");
    }
    sandbox.copy("certs/a", "mixed", &["ca.crt", "tls.crt"]);
    sandbox.copy("certs/b", "mixed", &["tls.key"]);
    for (dir, cause) in [
        ("certs/client", "there is no tls.crt"),
        ("certs/admin", "not a node's certificate"),
        ("mixed", "do not work together"),
        ("nowhere", "there is no ca.crt"),
    ] {
        sandbox.expect(&format!("up --port {} --certs {dir}", sandbox.port), 2, cause);
    }
    fs::remove_file(sandbox.path("certs/ca.key")).unwrap();
    sandbox.expect("certs c", 2, "but no ca.key");
}

#[test]
fn on_the_bridge_only_a_certificate_of_the_clusters_ca_makes_an_admin() {
    let mut sandbox = Sandbox::new();
    let _nodes = sandbox.secured_nodes(&[]);
    sandbox.expect("certs --dir other n3", 0, "made");
    sandbox.copy("other/admin", "forged", &["tls.crt", "tls.key"]);
    sandbox.copy("certs", "forged", &["ca.crt"]);
    sandbox.expect("restart n1", 0, "serves again");
    sandbox.expect("status --certs other/admin", 2, "TLS failed");
    sandbox.expect("status --certs forged", 2, "TLS failed");
    sandbox.expect("status --certs certs/client", 2, "it needs a password");

    sandbox.variables = vec![("DSTORE_PASSWORD", PASSWORD.into())];
    sandbox.expect("put k v", 2, "it uses TLS");
    sandbox.expect("put k v --certs certs/client", 0, "OK");
    sandbox.expect("restart n1 --certs certs/client", 2, "needs the cluster's credentials");
    let requests = [json!({"Login": ADMIN_PASSWORD}), hello(), json!({"SetOffline": true})];
    assert_has(&ask_bridge(&mut sandbox.tls(11_000, "certs"), &requests)[2], "Denied");

    let _stranger = Server::spawn(sandbox.node(3).arg("--certs=other/n3"));
    until("the stranger is told why", || {
        sandbox
            .outcome(&format!("status --certs other/admin --addr {}", sandbox.address(3)))
            .1
            .contains("TLS failed")
    });
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let options = ConnectOptions::new().password(PASSWORD).certs(sandbox.path("certs/client"));
        let client = Client::connect_with([sandbox.address(2)], options)
            .await
            .unwrap()
            .with_timeout(TIMEOUT);
        let large = dstore::Bytes::from(vec![7; 8 << 20]);
        client.put("large", large.clone()).await.unwrap();
        assert!(client.get("large").await.unwrap() == Some(large));
        assert_eq!(client.status().await.unwrap().bricks.len(), 3);
    });
}

#[test]
fn redis_clients_and_http_get_tls_where_it_is_asked_for() {
    let mut sandbox = Sandbox::new();
    sandbox.expect("certs --dir public site", 0, "made");
    let settings = [
        ("DSTORE_REDIS_TLS", "true"),
        ("DSTORE_HTTP_TLS", "true"),
        ("DSTORE_PUBLIC_CERTS", "public/site"),
    ];
    let _nodes = sandbox.secured_nodes(&settings);
    let value = "v".repeat(4 << 20);
    let set = crate::support::encode(&["SET", "k", &value]);
    let commands = format!("PING\nAUTH {PASSWORD}\n{set}GET k\nQUIT\n");
    let expected =
        format!("-NOAUTH Authentication required.\r\n+OK\r\n+OK\r\n$4194304\r\n{value}\r\n+OK\r\n");
    assert!(sandbox.exchange_tls(0, "public", &commands) == expected);
    assert_eq!(sandbox.exchange_tls(0, "certs", "QUIT\n"), "");
    assert_has(&exchange(sandbox.port, "PING\n"), "-ERR this port needs TLS");
    let request = "GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";
    assert_has(&sandbox.exchange_tls(1000, "public", request), "200 OK");
    assert_eq!(
        http(sandbox.port, "GET /readyz", &[]),
        (400, "this port needs TLS; use https://\n".into())
    );
    let import = format!("import rediss://:{PASSWORD}@{} --dry-run --redis-ca", sandbox.address(0));
    // It can tell that only once it has connected and logged in.
    sandbox.expect(&format!("{import} public/ca.crt"), 2, "a node of this very cluster");
    sandbox.expect(&format!("{import} certs/ca.crt"), 2, "its certificate is not trusted");
}

#[test]
fn a_new_ca_takes_over_under_load_without_a_restart_and_broken_files_do_no_harm() {
    let mut sandbox = Sandbox::new();
    let nodes = sandbox.secured_nodes(&[]);
    let connect = || {
        let mut redis = sandbox.redis(0);
        redis.expect(&format!("AUTH {PASSWORD} => +OK"));
        redis
    };
    let mut load = Load::through(4, connect);
    fs::write(sandbox.path("certs/n1/tls.key"), "garbage").unwrap();
    until("it is noticed", || nodes[1].log().contains("keeping the former certificates"));
    sandbox.expect("restart n1", 0, "serves again");

    sandbox.expect("certs --dir next n0 n1 n2", 0, "made");
    for name in ["n0", "n1", "n2"] {
        sandbox.copy(
            &format!("next/{name}"),
            &format!("certs/{name}"),
            &["ca.crt", "tls.crt", "tls.key"],
        );
    }
    for offset in [10_000, 10_001, 10_002, 11_000, 11_001, 11_002] {
        let is_new = || !ask_bridge(&mut sandbox.tls(offset, "next"), &[json!("Ping")]).is_empty();
        until("each process has the new ones", is_new);
    }
    sandbox.expect("status", 2, "TLS failed");
    sandbox.expect("restart --rolling --certs next/admin", 0, "[3/3]");
    load.advance();
    assert_eq!(load.stop(), [""; 0]);
    load.read_back(&mut connect());
}

#[test]
#[ignore = "SKIPPED: needs redis-cli and python3 with redis-py; .ci/run runs it"]
fn real_clients_accept_the_certificates_and_log_in() {
    let mut sandbox = Sandbox::new();
    let _nodes = sandbox.secured_nodes(&[("DSTORE_REDIS_TLS", "true")]);
    let (port, ca) = (sandbox.port.to_string(), sandbox.path("certs/client/ca.crt"));
    let mut cli = Command::new("redis-cli");
    cli.env("REDISCLI_AUTH", PASSWORD)
        .args(["-h", "127.0.0.1", "-p", &port, "--tls", "--cacert"])
        .arg(&ca);
    assert_eq!(output_of(cli.args(["set", "k", "v"])), "OK\n");
    let program =
        "import redis, sys; print(redis.from_url(sys.argv[1], ssl_ca_certs=sys.argv[2]).get('k'))";
    let url = format!("rediss://:{PASSWORD}@127.0.0.1:{port}");
    assert_eq!(output_of(Command::new("python3").args(["-c", program, &url]).arg(&ca)), "b'v'\n");
}
