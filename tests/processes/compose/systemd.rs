//! `deploy/dstore.service` and `config/node.toml` under a real systemd, on three hosts that are containers.

use std::fs;
use std::os::unix::fs::symlink;

use super::Hosts;
use crate::security::{ADMIN_PASSWORD, PASSWORD};
use crate::support::{Sandbox, assert_has, in_project, until};

/// The files and their owners as `docs/production.md` leaves them; then a cgroup tree for systemd.
const BOOT: &str = r#"
    cp -r /stage/certs/$0 /etc/dstore/certs
    cd /etc/dstore && sed -i "s/^name = .*/name = \"$0\"/" dstore.toml
    chown -R root:dstore . && chmod -R u=rwX,g=rX,o= .
    umount -R /sys/fs/cgroup && mount -t cgroup2 none /sys/fs/cgroup
    exec /usr/lib/systemd/systemd --unit=multi-user.target
"#;

/// The hosts borrow this machine's programs, and have no unit but ours and empty targets.
fn start(sandbox: &Sandbox) -> Hosts {
    let root = sandbox.path("root");
    let put = |path: &str, bytes: &[u8]| {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), bytes).unwrap();
    };
    put("etc/passwd", b"root:x:0:0::/:/bin/sh\ndstore:x:999:999::/:/bin/false\n");
    put("etc/group", b"root:x:0:\ndstore:x:999:\n");
    put("etc/os-release", b"ID=test\n");
    put("etc/dstore/dstore.toml", &fs::read(in_project("config/node.toml")).unwrap());
    put("etc/dstore/password", PASSWORD.as_bytes());
    put("etc/dstore/admin-password", ADMIN_PASSWORD.as_bytes());
    put("units/dstore.service", &fs::read(in_project("deploy/dstore.service")).unwrap());
    put("units/multi-user.target", b"[Unit]\nWants=dstore.service\nAllowIsolate=yes\n");
    for target in ["sysinit", "basic", "network-online"] {
        put(&format!("units/{target}.target"), b"[Unit]\nDefaultDependencies=no\n");
    }
    for dir in ["tmp", "var/tmp", "var/lib", "usr/local/bin"] {
        fs::create_dir_all(root.join(dir)).unwrap();
    }
    fs::copy(&sandbox.binary, root.join("usr/local/bin/dstore")).unwrap();
    sandbox.expect("certs --dir root/stage/certs db-1 db-2 db-3", 0, "made");
    let mut options = "--cap-add SYS_ADMIN --security-opt apparmor=unconfined --cgroupns private \
        --tmpfs /run -t -e container=docker -e SYSTEMD_UNIT_PATH=/units \
        -e SYSTEMD_GENERATOR_PATH=/none -e DSTORE_CERTS=/stage/certs/admin"
        .to_owned();
    for dir in
        ["bin", "lib", "lib64"].into_iter().filter(|dir| fs::exists(format!("/usr/{dir}")).unwrap())
    {
        symlink(format!("usr/{dir}"), root.join(dir)).unwrap();
        options += &format!(" -v /usr/{dir}:/usr/{dir}:ro");
    }
    let mut hosts = Hosts::new("systemd", &root);
    for host in ["db-1", "db-2", "db-3"] {
        hosts.start(&options, &["/bin/sh", "-ec", BOOT, host]);
    }
    hosts
}

#[test]
#[ignore = "SKIPPED: needs a Docker engine, and systemd's programs; .ci/run runs it"]
fn the_unit_runs_a_secured_node_without_privileges_and_brings_it_back() {
    let sandbox = Sandbox::new();
    let hosts = start(&sandbox);
    let run = |line: &str| {
        let (code, text) = hosts.exec(0, line);
        assert_eq!(code, 0, "{line}: {text}");
        text.trim().to_owned()
    };
    let property = |name: &str| run(&format!("systemctl show --value -p {name} dstore"));
    let until_healthy = || run("dstore status --check healthy --wait 90s");
    until_healthy();
    run("dstore put k kept");
    let node = property("MainPID");
    let status = run(&format!("cat /proc/{node}/status"));
    for line in ["Uid:\t999", "CapBnd:\t0000000000000000", "NoNewPrivs:\t1"] {
        assert_has(&status, line);
    }
    let mounts = run(&format!("cat /proc/{node}/mountinfo"));
    assert!(mounts.contains(" / ro,") && mounts.contains(" /var/lib/dstore rw,"), "{mounts}");

    // The node, and not systemd, starts a brick again.
    run("dstore restart db-1");
    until_healthy();
    assert_eq!(property("MainPID"), node);
    run("systemctl kill --kill-whom=main --signal=KILL dstore");
    until("systemd has started it again", || property("NRestarts") == "1");
    until_healthy();

    run("systemctl stop dstore");
    assert_eq!([property("Result"), property("ExecMainStatus")], ["success", "0"]);
    run("systemctl start dstore");
    until_healthy();
    assert_eq!(run("dstore get k"), "kept");
    assert!(!run("dstore events").contains("rebuil"));
}
