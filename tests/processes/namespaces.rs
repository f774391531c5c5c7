//! The checked workload of `bench/faults.py`, on nodes in network namespaces.

use std::process::Command;

use crate::support::{Sandbox, assert_has, in_project, output_of};

#[test]
#[ignore = "SKIPPED: needs python3; .ci/run runs it"]
fn each_checker_names_the_bugs_that_are_planted_in_its_history() {
    let mut command = Command::new("python3");
    let output = command.arg("-B").arg(in_project("tests/checkers.py")).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{said}");
    assert_has(&said, "Ran 8 tests");
}

#[test]
#[ignore = "SKIPPED: needs namespaces, iproute2, libfaketime and redis-py; .ci/run runs it"]
fn registers_transactions_and_a_queue_are_sound_under_partitions_kills_freezes_and_clock_jumps() {
    let mut command = Command::new("python3");
    command.arg("-B").arg(in_project("bench/faults.py")).arg("--binary");
    let report = output_of(command.arg(&Sandbox::new().binary).arg("30"));
    assert_has(&report, " faults, 0 violations\n");
}
