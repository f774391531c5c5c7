//! Adding, removing and replacing bricks, and disks that are lost, damaged or full.

use std::process::Command;

use dstore::BrickState;

use crate::support::{Load, Sandbox, Server, assert_has, output_of, until};

const KEYS: usize = 200;

impl Sandbox {
    fn shares(&self) -> Vec<f64> {
        self.status().bricks.iter().map(|brick| brick.share).collect()
    }

    /// Waits until every brick has all of its keys, and no others.
    fn until_copies(&self, keys: usize) {
        until("each key has three copies", || {
            let status = self.status();
            status.healthy
                && status.bricks.iter().map(|brick| brick.keys).sum::<u64>() == 3 * keys as u64
        });
    }

    fn fill(&self) {
        // One by one, so that the steward's records are not among those that are counted.
        let mut redis = self.redis(0);
        (0..KEYS).for_each(|number| redis.expect(&format!("SET k{number} v{number} => +OK")));
        self.until_copies(KEYS);
    }

    fn expect_filled(&self) {
        let [keys, values] = ["k", "v"]
            .map(|lead| (0..KEYS).map(|n| format!("{lead}{n}")).collect::<Vec<_>>().join(" "));
        assert_eq!(self.redis(0).run(&format!("MGET {keys}")), format!("*[{values}]"));
        self.until_copies(KEYS);
        self.expect("verify", 0, &format!("agree on {KEYS} records"));
    }
}

#[test]
fn a_cluster_goes_from_3_to_6_to_3_bricks_under_load_and_remembers_it() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("launch --bricks 3");
    let mut load = Load::of(2, sandbox.port);
    load.advance();
    for index in 3..6 {
        sandbox.expect("add --patience 90s", 0, &format!("node-{index} holds "));
    }
    assert!(sandbox.shares().len() == 6 && sandbox.shares().iter().sum::<f64>() == 3.0);
    for index in [1, 2, 4] {
        sandbox.expect(&format!("remove node-{index} --patience 90s"), 0, "is removed");
    }
    assert_eq!(sandbox.until_healthy().needs_person, [""; 0], "`launch` looks after its nodes");
    sandbox.expect("remove node-3", 2, "2 bricks would remain");
    load.advance();
    assert_eq!(load.stop(), [""; 0]);
    drop(cluster);
    let _cluster = sandbox.start("launch --bricks 3");
    let names: Vec<_> =
        sandbox.until_healthy().bricks.into_iter().map(|brick| brick.name).collect();
    assert_eq!(names, ["node-0", "node-3", "node-5"]);
    load.read_back(&mut sandbox.redis(5));
}

#[test]
fn up_grows_and_rebalances_on_the_fixed_engine_which_refuses_a_large_value() {
    let sandbox = Sandbox::new();
    let cluster = Server::spawn(sandbox.server("up").env("DSTORE_BRICK_ENGINE", "fixed")).ready();
    sandbox.fill();
    assert_has(
        &sandbox.redis(0).run(&format!("SET large {}", "v".repeat(5000))),
        "a fixed-length record holds 4017",
    );
    sandbox.expect("add --weight 0", 2, "weight is 0");
    sandbox.expect("add --zone west --patience 90s", 0, "node-3 holds 50%");
    sandbox.expect("rebalance --patience 90s", 0, "node-0 75%, node-1 75%, node-2 75%, node-3 75%");
    drop(cluster);
    let _cluster = sandbox.start("up");
    sandbox.expect_filled();
    assert_eq!(
        (sandbox.shares(), sandbox.status().bricks[3].zone.as_deref()),
        (vec![0.75; 4], Some("west"))
    );
}

#[test]
fn a_wiped_or_damaged_node_refills_itself_and_a_lost_one_is_replaced() {
    let sandbox = Sandbox::new();
    let mut nodes = sandbox.three_nodes();
    sandbox.fill();
    sandbox.expect("add", 2, "dstore node --peers");
    for index in [0, 1] {
        drop(nodes.remove(0));
        if index == 0 {
            std::fs::remove_dir_all(sandbox.path("n0")).unwrap();
        } else {
            std::fs::remove_file(sandbox.path("n1/data/catalog-0")).unwrap();
            std::fs::remove_file(sandbox.path("n1/data/catalog-1")).unwrap();
        }
        nodes.push(Server::spawn(&mut sandbox.node(index)).ready());
        until("it is rebuilt", || {
            let events = sandbox.outcome("events").1;
            events
                .lines()
                .any(|line| line.contains(&format!(" n{index} ")) && line.contains("rebuilt"))
        });
        sandbox.expect_filled();
    }
    assert!(sandbox.path("n1/damaged-1/data/commits-0").exists());

    drop(nodes.remove(0));
    sandbox.expect("verify", 3, "n2");
    let line = format!(
        "node --name n3 --dir n3 --port {} --peers {}",
        sandbox.port + 3,
        sandbox.address(1)
    );
    let _newcomer = Server::spawn(&mut sandbox.command(&line)).ready();
    until("it has joined", || {
        sandbox.status().bricks.iter().any(|brick| brick.name == "n3" && brick.activity.is_some())
    });
    sandbox.expect("replace n2 --with n3 --patience 90s", 0, "n2 is replaced; n3 holds 100%");
    sandbox.expect_filled();
    let _ghost = Server::spawn(&mut sandbox.node(2)).ready();
    until("it says why", || {
        sandbox
            .outcome(&format!("status --addr {}", sandbox.address(2)))
            .1
            .contains("n2 was replaced by n3")
    });
}

#[test]
fn with_two_disks_lost_an_operator_must_accept_the_risk() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    sandbox.fill();
    drop(cluster);
    for node in ["node-0", "node-2"] {
        std::fs::remove_dir_all(sandbox.path("dstore-data").join(node)).unwrap();
    }
    let _cluster = Server::spawn(&mut sandbox.server("up"));
    until("it explains", || {
        sandbox.outcome("status").1.contains("dstore rebuild node-0 --accept-data-loss")
    });
    assert_eq!(sandbox.status().bricks[0].state, BrickState::Rebuilding);
    sandbox.expect("rebuild node-0", 2, "--accept-data-loss");
    sandbox.expect("rebuild node-0 --accept-data-loss --no-wait", 0, "under way");
    sandbox.until_healthy();
    sandbox.expect_filled();
}

#[test]
fn disks_with_too_little_room_refuse_writes_and_still_serve_reads_and_deletes() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("up");
    sandbox.fill();
    drop(cluster);
    let mut server = sandbox.server("up");
    server.env("DSTORE_BRICK_MIN_FREE", "1000GiB").env("DSTORE_CLIENT_TIMEOUT", "2s");
    let _cluster = Server::spawn(&mut server).ready();
    until("all know it", || sandbox.outcome("status").1.matches("disk is full").count() == 3);
    until("a write is refused", || sandbox.redis(0).run("SET k v").contains("disk is full"));
    until("a read works", || sandbox.redis(0).run("GET k1") == "v1");
    until("a delete works", || sandbox.redis(0).run("DEL k1").starts_with(':'));
}

fn until_event(sandbox: &Sandbox, brick: &str, kind: &str) {
    let is_it = |line: &str| line.contains(&format!(" {brick} ")) && line.contains(kind);
    until(kind, || sandbox.outcome("events").1.lines().any(is_it));
}

#[test]
fn a_host_that_is_gone_is_given_up_and_gets_its_share_back_with_no_command() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_RECOVERY_LOST_AFTER", "2s".into()));
    sandbox.variables.push(("DSTORE_REPAIR_REBALANCE_AFTER", "1s".into()));
    let _nodes = sandbox.three_nodes();
    sandbox.fill();
    for _ in 0..2 {
        let fourth = Server::spawn(&mut sandbox.node(3)).ready();
        until("the shares are even", || sandbox.shares() == [0.75; 4]);
        sandbox.until_copies(KEYS);
        drop(fourth);
        until("the others have all keys", || sandbox.shares() == [1.0; 3]);
        sandbox.until_copies(KEYS);
    }
    until_event(&sandbox, "n3", "lost");
    sandbox.expect_filled();

    sandbox.expect("remove n3 --gone", 0, "removed");
    let ghost = Server::spawn(&mut sandbox.node(3)).ready();
    until("it stays out", || ghost.log().contains("n3 was removed"));
}

#[test]
fn a_directory_from_a_snapshot_is_rebuilt_and_its_files_are_deleted_in_time() {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_REPAIR_KEEP_DAMAGED", "1s".into()));
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    nodes.pop();
    output_of(Command::new("cp").arg("-a").args(["n2", "snapshot"].map(|dir| sandbox.path(dir))));
    let later = Server::spawn(&mut sandbox.node(2)).ready();
    sandbox.fill();
    drop(later);
    std::fs::remove_dir_all(sandbox.path("n2")).unwrap();
    std::fs::rename(sandbox.path("snapshot"), sandbox.path("n2")).unwrap();

    let restored = Server::spawn(&mut sandbox.node(2)).ready();
    until_event(&sandbox, "n2", "snapshot");
    until_event(&sandbox, "n2", "rebuilt");
    sandbox.until_copies(KEYS);
    until("its files are deleted", || restored.log().contains("repair.keep_damaged"));
    assert!(!sandbox.path("n2/damaged-1").exists());
}

#[test]
fn one_brick_grows_to_three_copies_under_load_and_starts_again_with_its_old_flags() {
    let sandbox = Sandbox::new();
    let cluster = sandbox.start("launch --bricks 1 --replicas 1");
    let mut load = Load::of(2, sandbox.port);
    load.advance();
    sandbox.expect("replicas 3", 2, "add bricks first");
    for index in 1..3 {
        sandbox.expect("add --patience 90s", 0, &format!("node-{index} holds "));
    }
    sandbox.expect("replicas 3 --patience 90s", 0, "each key has 3 copies");
    assert_eq!(sandbox.shares(), [1.0; 3]);
    load.advance();
    assert_eq!(load.stop(), [""; 0]);
    drop(cluster);
    let _cluster = sandbox.start("launch --bricks 1 --replicas 1");
    assert_eq!(sandbox.until_healthy().replicas, 3);
    load.read_back(&mut sandbox.redis(2));
}
