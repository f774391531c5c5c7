//! The backups that a cluster takes by itself.

use std::fs;
use std::process::Command;

use dstore::BackupStatus;
use rustix::process::Signal;

use crate::support::{Sandbox, Server, assert_has, http, signal, until};

fn files(sandbox: &Sandbox, dir: &str) -> Vec<String> {
    let names = fs::read_dir(sandbox.path(dir)).into_iter().flatten();
    let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    names.filter(|name| !name.ends_with(".partial")).collect()
}

fn backups(sandbox: &Sandbox) -> BackupStatus {
    sandbox.status().backup.unwrap_or_default()
}

/// Waits for so many further ones.
fn until_taken(sandbox: &Sandbox, count: usize) {
    for _ in 0..count {
        let before = backups(sandbox).last;
        until("one is taken", || backups(sandbox).last.is_some_and(|last| Some(last) != before));
    }
}

#[test]
fn the_newest_backups_are_kept_and_another_node_goes_on_when_theirs_dies() {
    let mut sandbox = Sandbox::new();
    sandbox.variables =
        vec![("DSTORE_BACKUP_EVERY", "1s".into()), ("DSTORE_BACKUP_KEEP", "2".into())];
    sandbox.expect("config check", 2, "set backup.dir or backup.command");
    let nodes = [0, 1, 2].map(|node| sandbox.address(node)).join(",");
    sandbox.variables.extend([("DSTORE_BACKUP_DIR", "kept".into()), ("DSTORE_ADDR", nodes)]);
    fs::create_dir(sandbox.path("kept")).unwrap();
    fs::write(sandbox.path("kept/dstore-another-2020.backup"), "").unwrap();
    let cluster = sandbox.start("launch");
    sandbox.redis(0).expect("SET k v => +OK");
    until_taken(&sandbox, 3);
    sandbox.expect("status", 0, "backups: the last good one is");
    assert_has(&http(sandbox.port, "GET /metrics", &[]).1, "dstore_backup_interval_seconds 1");

    let taker = backups(&sandbox).last.unwrap().node;
    let brick = sandbox.status().bricks.into_iter().find(|brick| brick.name == taker).unwrap();
    signal(brick.node_pid.unwrap(), Signal::KILL);
    until("another node takes one", || {
        backups(&sandbox).last.is_some_and(|last| last.node != taker)
    });
    until("the oldest are gone", || files(&sandbox, "kept").len() == 3);
    drop(cluster);
    assert!(sandbox.path("kept/dstore-another-2020.backup").exists());
    let ours = files(&sandbox, "kept").into_iter().filter(|name| !name.contains("another"));
    sandbox.expect(
        &format!("restore kept/{} --dry-run", ours.max().unwrap()),
        0,
        "would load 1 key",
    );
}

#[test]
fn a_command_sends_each_backup_on_and_its_failures_ask_for_a_person() {
    let mut sandbox = Sandbox::new();
    sandbox.variables = vec![
        ("DSTORE_BACKUP_EVERY", "1s".into()),
        ("DSTORE_BACKUP_KEEP", "1".into()),
        ("DSTORE_BACKUP_COMMAND", "/bin/cp,{file},far/{name}".into()),
        ("DSTORE_BACKUP_REMOVE_COMMAND", "/bin/rm,far/{name}".into()),
    ];
    let _cluster = sandbox.start("up");
    until("it asks for a person", || !sandbox.status().needs_person.is_empty());
    sandbox.expect("status", 0, "backups keep failing; node-0: backup.command failed");
    assert_eq!(backups(&sandbox).last, None);
    fs::create_dir(sandbox.path("far")).unwrap();
    until_taken(&sandbox, 3);
    until("only the newest is left", || {
        files(&sandbox, "far") == [backups(&sandbox).last.unwrap().name]
            && files(&sandbox, "dstore-data/node-0/backups").is_empty()
    });
    assert_eq!(sandbox.status().needs_person, [""; 0]);
    sandbox.expect("events", 0, "it has taken dstore-");
}

#[test]
fn a_backup_that_fails_displaces_no_good_one() {
    let mut sandbox = Sandbox::new();
    sandbox.variables = vec![
        ("DSTORE_BACKUP_EVERY", "1s".into()),
        ("DSTORE_BACKUP_KEEP", "1".into()),
        ("DSTORE_BACKUP_DIR", "kept".into()),
        ("DSTORE_BACKUP_COMMAND", "/bin/cp,{file},far/{name}".into()),
    ];
    fs::create_dir(sandbox.path("far")).unwrap();
    let _cluster = sandbox.start("up");
    until_taken(&sandbox, 1);
    fs::rename(sandbox.path("far"), sandbox.path("gone")).unwrap();
    until("one fails", || backups(&sandbox).failure.is_some());
    assert_eq!(files(&sandbox, "kept"), [backups(&sandbox).last.unwrap().name]);
}

fn back_up_on_a_full_disk(server: &mut Command) -> Server {
    let settings = [
        ("DSTORE_BACKUP_EVERY", "1s"),
        ("DSTORE_BACKUP_COMMAND", "/bin/cp,{file},{name}"),
        ("DSTORE_BRICK_MIN_FREE", "1000000GiB"),
    ];
    Server::spawn(server.envs(settings))
}

#[test]
fn a_backup_leaves_a_brick_its_room() {
    let sandbox = Sandbox::new();
    let _roomy = [1, 2].map(|node| Server::spawn(&mut sandbox.node(node)));
    let _full = back_up_on_a_full_disk(&mut sandbox.node(0)).ready();
    until("one fails", || backups(&sandbox).failure.is_some());
    let BackupStatus { failure, last, .. } = backups(&sandbox);
    assert_has(&failure.unwrap(), "make room, or set backup.dir to another disk");
    assert_eq!(last, None);
}

#[test]
fn a_cluster_that_is_too_full_to_record_a_backup_says_so() {
    let sandbox = Sandbox::new();
    let _cluster = back_up_on_a_full_disk(&mut sandbox.server("up")).ready();
    until("it is an event", || sandbox.outcome("events").1.contains("cannot record it"));
    assert_eq!(backups(&sandbox).last, None);
}
