//! Disks that are small, full or damaged. Most of these tests give each node a tmpfs of its own.

use std::fs;
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;

use crate::support::{
    Redis, Release, Sandbox, Server, assert_has, encode, in_project, output_of, until,
};

const MB: usize = 1_000_000;
const KEY_BYTES: usize = 10;
const WRITERS: usize = 4;

/// A tmpfs, which is unmounted when this is dropped.
struct Disk(PathBuf);

impl Disk {
    fn mount(sandbox: &Sandbox, name: &str, bytes: usize) -> Disk {
        let (path, options) = (sandbox.path(name), format!("size={bytes},nr_inodes=2000"));
        fs::create_dir(&path).unwrap();
        output_of(Command::new("mount").args(["-t", "tmpfs", "-o", &options, "tmpfs"]).arg(&path));
        Disk(path)
    }

    fn three(sandbox: &Sandbox, bytes: usize) -> [Disk; 3] {
        ["n0", "n1", "n2"].map(|name| Disk::mount(sandbox, name, bytes))
    }

    /// Another program takes the last byte.
    fn take_bytes(&self) {
        let mut file =
            fs::File::options().create(true).append(true).open(self.0.join("other")).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
    }

    fn take_inodes(&self) {
        fs::create_dir(self.0.join("other")).unwrap();
        let create = |number: u32| fs::write(self.0.join(format!("other/{number}")), "");
        assert!((0..2000).try_for_each(create).is_err());
    }

    fn give_back(&self) {
        let other = self.0.join("other");
        fs::remove_file(&other).or_else(|_| fs::remove_dir_all(&other)).unwrap();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

fn key(number: usize) -> String {
    format!("key:{number:06}")
}

/// Format 1 compresses, so this must not repeat itself.
fn value(number: usize, bytes: usize) -> String {
    let mut random = fastrand::Rng::with_seed(number as u64);
    std::iter::repeat_with(|| random.alphanumeric()).take(bytes).collect()
}

/// Sets these keys, about 50 kB at a time. Returns the first refusal.
fn set(redis: &mut Redis, numbers: &[usize], bytes: usize) -> Result<(), String> {
    for some in numbers.chunks((50_000 / bytes).clamp(1, 200)) {
        let set = |&number: &usize| encode(&["SET", &key(number), &value(number, bytes)]);
        redis.send(some.iter().map(set).collect::<String>());
        let replies: Vec<_> = some.iter().map(|_| redis.reply().unwrap()).collect();
        replies.into_iter().find(|reply| reply != "+OK").map_or(Ok(()), Err)?;
    }
    Ok(())
}

fn fill(sandbox: &Sandbox, numbers: Range<usize>, bytes: usize) {
    set(&mut sandbox.redis(0), &numbers.collect::<Vec<_>>(), bytes).unwrap();
}

fn expect_values(sandbox: &Sandbox, numbers: impl Iterator<Item = usize>, bytes: usize) {
    let mut redis = sandbox.redis(0);
    for number in numbers {
        assert!(redis.call(&["GET", &key(number)]) == value(number, bytes), "{number}");
    }
}

fn expect_no_restarts(sandbox: &Sandbox) {
    let bricks = sandbox.status().bricks;
    assert!(bricks.iter().all(|brick| brick.restarts == 0), "{}", sandbox.outcome("events").1);
}

/// Other tests load the machine, and a brick that is rebooted for being slow would look like a crash.
fn sandbox() -> Sandbox {
    let mut sandbox = Sandbox::new();
    sandbox.variables.push(("DSTORE_RECOVERY_DETECTOR", "off".into()));
    // Plain puts, with none of the steward's records.
    sandbox.variables.push(("DSTORE_LIMITS_PIPELINE_ORDER", "per-key".into()));
    sandbox
}

fn one_node(sandbox: &Sandbox) -> Server {
    Server::spawn(&mut sandbox.server("up --bricks 1 --replicas 1 --dir disk")).ready()
}

fn overwrite_ten_times_the_disk(disk_bytes: usize, value_bytes: usize) {
    let sandbox = sandbox();
    let _disk = Disk::mount(&sandbox, "disk", disk_bytes);
    let _node = one_node(&sandbox);
    let record_bytes = KEY_BYTES + value_bytes;
    let keys = disk_bytes * 7 / 10 / record_bytes;
    fill(&sandbox, 0..keys, value_bytes);
    std::thread::scope(|scope| {
        for writer in 0..WRITERS {
            let (mut redis, mut random) =
                (sandbox.redis(0), fastrand::Rng::with_seed(writer as u64));
            let count = 10 * disk_bytes / record_bytes / WRITERS;
            let numbers: Vec<_> = (0..count).map(|_| random.usize(..keys)).collect();
            scope.spawn(move || set(&mut redis, &numbers, value_bytes).unwrap());
        }
    });
    expect_values(&sandbox, (0..keys).step_by(1 + keys / 2000), value_bytes);
    sandbox.expect("verify", 0, "");
    expect_no_restarts(&sandbox);
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn with_70_percent_live_values_of_100_bytes_are_overwritten_for_ever() {
    overwrite_ten_times_the_disk(24 * MB, 100);
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn with_70_percent_live_values_of_1_kib_are_overwritten_for_ever() {
    overwrite_ten_times_the_disk(24 * MB, 1024);
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn with_70_percent_live_values_of_50_kb_are_overwritten_for_ever() {
    overwrite_ten_times_the_disk(48 * MB, 50_000);
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn deleting_gives_room_back_on_disks_that_writes_have_filled() {
    let mut sandbox = sandbox();
    sandbox.variables.push(("DSTORE_CLIENT_TIMEOUT", "3s".into()));
    let _disks = Disk::three(&sandbox, 32 * MB);
    let _nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    let mut redis = sandbox.redis(0);
    assert_has(
        &set(&mut redis, &(0..700).collect::<Vec<_>>(), 50_000).unwrap_err(),
        "disk is full",
    );
    (0..400).step_by(2).for_each(|number| assert_eq!(redis.call(&["DEL", &key(number)]), ":1"));
    until("there is room", || {
        sandbox.status().bricks.iter().all(|brick| brick.free_bytes > Some(8 * MB as u64))
    });
    fill(&sandbox, 1000..1100, 50_000);
    expect_values(&sandbox, (1..400).step_by(2), 50_000);
    expect_no_restarts(&sandbox);
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn a_queue_that_has_filled_the_disk_is_refused_and_can_be_read_and_deleted() {
    let mut sandbox = sandbox();
    sandbox.variables.push(("DSTORE_CLIENT_TIMEOUT", "3s".into()));
    sandbox.variables.push(("DSTORE_REPAIR_PURGE_AFTER", "1s".into()));
    sandbox.variables.push(("DSTORE_REPAIR_INTERVAL", "1s".into()));
    let _disk = Disk::mount(&sandbox, "disk", 32 * MB);
    let _node = one_node(&sandbox);
    let (mut redis, job) = (sandbox.redis(0), value(0, 50_000));
    let replies = std::iter::repeat_with(|| redis.call(&["RPUSH", "queue", &job]));
    let pushed = replies.take(1000).take_while(|reply| reply.starts_with(':')).count();
    assert!((200..1000).contains(&pushed), "{pushed}");
    until("it says why", || redis.call(&["RPUSH", "queue", &job]).contains("disk is full"));
    until("it is read", || redis.run(&format!("LINDEX queue {}", pushed - 1)) == job);
    until("it is deleted", || redis.run("DEL queue").starts_with(':'));
    until("there is room", || sandbox.status().bricks[0].free_bytes > Some(16 * MB as u64));
    until("writes resume", || redis.run("MSET a 1 b 2") == "+OK");
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn with_no_byte_or_inode_free_reads_and_deletes_work_across_a_restart_and_writes_resume() {
    let shortages: [(_, fn(&Disk)); 3] =
        [("lsm", Disk::take_bytes), ("lsm", Disk::take_inodes), ("fixed", Disk::take_bytes)];
    for (engine, take) in shortages {
        let mut sandbox = sandbox();
        sandbox.variables.push(("DSTORE_BRICK_ENGINE", engine.into()));
        // So that purges, which save the manifest, happen meanwhile.
        sandbox.variables.push(("DSTORE_REPAIR_PURGE_AFTER", "1s".into()));
        sandbox.variables.push(("DSTORE_REPAIR_INTERVAL", "1s".into()));
        let disks = Disk::three(&sandbox, 40 * MB);
        let mut nodes = sandbox.three_nodes();
        sandbox.until_healthy();
        fill(&sandbox, 0..2000, 3000);
        disks.iter().for_each(take);
        until("all say so", || sandbox.status().bricks.iter().all(|brick| brick.full));
        for first in [0, 500] {
            let mut redis = sandbox.redis(0);
            (first..first + 500)
                .for_each(|number| assert_eq!(redis.call(&["DEL", &key(number)]), ":1"));
            expect_values(&sandbox, first + 500..2000, 3000);
            expect_no_restarts(&sandbox);
            // What is left of its reserve must not go to the other program, or it could purge no more.
            let has_reserve = |disk: &Disk| {
                fs::metadata(disk.0.join("data/reserve-0")).is_ok_and(|piece| piece.blocks() > 0)
            };
            until("it is taken back", || engine != "fixed" || disks.iter().all(has_reserve));
            nodes.clear();
            if disks[0].0.join("other").is_file() {
                disks.iter().for_each(take);
            }
            nodes = sandbox.three_nodes();
        }
        sandbox.redis(0).expect("GET key:000999 => $-1");
        disks.iter().for_each(Disk::give_back);
        until("none is full", || sandbox.until_healthy().bricks.iter().all(|brick| !brick.full));
        fill(&sandbox, 0..1000, 3000);
        expect_values(&sandbox, 0..2000, 3000);
        expect_no_restarts(&sandbox);
    }
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn purges_free_cells_after_deletes_have_taken_all_that_they_may() {
    let mut sandbox = sandbox();
    sandbox.variables.push(("DSTORE_BRICK_ENGINE", "fixed".into()));
    sandbox.variables.push(("DSTORE_CLIENT_TIMEOUT", "3s".into()));
    let disks = Disk::three(&sandbox, 40 * MB);
    let nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    fill(&sandbox, 0..2000, 3000);
    disks.iter().for_each(Disk::take_bytes);
    let mut redis = sandbox.redis(0);
    let refused = (0..1000).find(|&number| redis.call(&["DEL", &key(number)]) != ":1").unwrap();
    drop(nodes);
    for disk in &disks {
        disk.take_bytes();
        // Enough to save the floor, but not for a purge of all at once.
        let other = fs::File::options().write(true).open(disk.0.join("other")).unwrap();
        other.set_len(other.metadata().unwrap().len() - (32 << 10)).unwrap();
    }
    sandbox.variables.push(("DSTORE_REPAIR_PURGE_AFTER", "1s".into()));
    sandbox.variables.push(("DSTORE_REPAIR_INTERVAL", "1s".into()));
    let _nodes = sandbox.three_nodes();
    let mut redis = sandbox.redis(0);
    for number in refused..refused + 100 {
        until("it is deleted", || redis.call(&["DEL", &key(number)]).starts_with(':'));
    }
    expect_values(&sandbox, refused + 100..2000, 3000);
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn a_write_that_fails_on_two_full_disks_leaves_its_key_readable() {
    let mut sandbox = sandbox();
    sandbox.variables.push(("DSTORE_CLIENT_TIMEOUT", "3s".into()));
    let disks = Disk::three(&sandbox, 32 * MB);
    let _nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    sandbox.redis(0).expect("SET k old => +OK");
    disks[1..].iter().for_each(Disk::take_bytes);
    until("both say so", || sandbox.status().bricks[1..].iter().all(|brick| brick.full));
    assert_has(&sandbox.redis(0).run("SET k new"), "disk is full");
    let reads: Vec<_> = (0..30).map(|turn| sandbox.redis(turn % 3).run("GET k")).collect();
    assert!(reads.iter().skip_while(|read| *read == "old").all(|read| read == "new"), "{reads:?}");
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs; .ci/run runs it"]
fn a_damaged_brick_is_rebuilt_on_a_disk_that_cannot_hold_its_data_twice() {
    let sandbox = sandbox();
    let disks = Disk::three(&sandbox, 32 * MB);
    let mut nodes = sandbox.three_nodes();
    sandbox.until_healthy();
    fill(&sandbox, 0..400, 50_000);
    nodes.pop();
    fs::remove_file(disks[2].0.join("data/commits-0")).unwrap();
    nodes.push(Server::spawn(&mut sandbox.node(2)).ready());
    until("its files are set aside", || disks[2].0.join("damaged-1/damaged").exists());
    until("it has all keys", || sandbox.until_healthy().bricks[2].keys == 400);
    until("all copies agree", || sandbox.outcome("verify").0 == 0);
    assert!(!disks[2].0.join("damaged-1/data").exists());
}

#[test]
#[ignore = "SKIPPED: needs root, to mount a tmpfs, and git with the history, to build the release; .ci/run runs it"]
fn a_disk_that_format_1_has_wedged_is_migrated_through_kills_and_takes_writes_again() {
    let mut sandbox = sandbox();
    sandbox.variables.push(("DSTORE_CLIENT_TIMEOUT", "3s".into()));
    let disk = Disk::mount(&sandbox, "disk", 180 * MB);
    let new = std::mem::replace(&mut sandbox.binary, Release::build("39bd221").binary);
    let node = one_node(&sandbox);
    // The old release may use up every byte, so the room for the migration is kept from it.
    fs::write(disk.0.join("spare"), vec![1; 20 * MB]).unwrap();
    fill(&sandbox, 0..1000, 50_000);
    let overwrites: Vec<_> = (0..10_000).map(|turn| turn * 7 % 1000).collect();
    assert_has(&set(&mut sandbox.redis(0), &overwrites, 50_000).unwrap_err(), "disk is full");
    drop(node);
    // Less room is left than the live data takes.
    disk.take_bytes();
    fs::remove_file(disk.0.join("spare")).unwrap();

    let (old, data) = (std::mem::replace(&mut sandbox.binary, new), disk.0.join("node-0/data"));
    for files in [15, 40, 80] {
        let _killed = Server::spawn(&mut sandbox.server("up --dir disk"));
        until("it has copied more", || fs::read_dir(&data).unwrap().count() > files);
    }
    let node = one_node(&sandbox);
    expect_values(&sandbox, 0..1000, 50_000);
    set(&mut sandbox.redis(0), &overwrites[..4000], 50_000).unwrap();
    assert!(!data.join("records").exists() && !disk.0.join("node-0/damaged-1").exists());
    drop(node);
    sandbox.binary = old;
    sandbox.expect(&format!("up --dir disk --port {}", sandbox.port), 2, "run the newer release");
}

fn unpack(sandbox: &Sandbox, fixture: &str) {
    let packed = fs::File::open(in_project(&format!("tests/fixtures/{fixture}.tar.gz"))).unwrap();
    tar::Archive::new(flate2::read::GzDecoder::new(packed)).unpack(sandbox.path("")).unwrap();
}

#[test]
fn a_stray_file_costs_a_directory_of_either_format_nothing() {
    for (fixture, stray) in [("v1/lsm", "records/blobs/.keep"), ("v2/lsm", ".keep")] {
        let sandbox = Sandbox::new();
        unpack(&sandbox, fixture);
        fs::write(sandbox.path("dstore-data/node-0/data").join(stray), "").unwrap();
        let _cluster = sandbox.start("up");
        let mut redis = sandbox.redis(0);
        redis.expect(
            "DBSIZE => :6\nMGET early late deleted => *[flushed journalled $-1]
             PEXPIRETIME login => :4102444800000\nHGETALL cart => *[apples 3 pears 1]\nINCR count => :3",
        );
        assert_eq!(redis.run("GET long"), "0123456789".repeat(200));
        assert!(!sandbox.path("dstore-data/node-0/damaged-1").exists());
    }
}
