//! Real job queues, with their workers. `.ci/run` installs them and runs these tests.

use std::process::Command;

use crate::support::{Sandbox, assert_has, in_project, output_of};

/// Runs a program of `tests/clients/queues`, which is given only a URL.
fn passes(interpreter: &str, program: &str) {
    let sandbox = Sandbox::new();
    let _cluster = sandbox.start("up");
    let mut command = Command::new(interpreter);
    command
        .arg(in_project("tests/clients/queues").join(program))
        .env("REDIS_URL", format!("redis://{}", sandbox.address(0)))
        .env("PYTHONDONTWRITEBYTECODE", "1");
    assert_has(&output_of(&mut command), "all passed");
}

#[test]
#[ignore = "SKIPPED: needs python3 with Celery; .ci/run runs it"]
fn celery_works_unchanged() {
    passes("python3", "celery_app.py");
}

#[test]
#[ignore = "SKIPPED: needs python3 with RQ; .ci/run runs it"]
fn rq_works_unchanged() {
    passes("python3", "rq_app.py");
}

#[test]
#[ignore = "SKIPPED: needs python3 with Dramatiq; .ci/run runs it"]
fn dramatiq_works_unchanged() {
    passes("python3", "dramatiq_app.py");
}

#[test]
#[ignore = "SKIPPED: needs python3 with channels and channels_redis; .ci/run runs it"]
fn django_channels_works_unchanged() {
    passes("python3", "channels_app.py");
}

#[test]
#[ignore = "SKIPPED: needs ruby-sidekiq; .ci/run runs it"]
fn sidekiq_works_unchanged() {
    passes("ruby", "sidekiq_app.rb");
}

#[test]
#[ignore = "SKIPPED: needs Laravel's queue, php-redis and php-predis; .ci/run runs it"]
fn laravel_queue_works_unchanged() {
    passes("php", "laravel_app.php");
}

#[test]
#[ignore = "SKIPPED: needs python3 with Dramatiq; .ci/run runs it"]
fn the_example_loses_no_job_when_the_stewards_node_and_brick_are_killed() {
    let sandbox = Sandbox::new();
    let mut command = Command::new("python3");
    command.arg(in_project("examples/job_queue.py")).arg("--binary").arg(&sandbox.binary);
    command.args(["--jobs", "600", "--kills", "2", "--port", &sandbox.port.to_string()]);
    let report = output_of(&mut command);
    for part in ["killed the steward's node", "killed the steward's brick"] {
        assert_has(&report, part);
    }
    assert_has(&report, "acknowledged: 600\nlost: 0\n");
}
