//! Proof that the Redis workload runs, and that its checks can fail.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use super::model::Call;
use crate::config::Config;
use crate::protocol::call::WriteMode;
use crate::resp::Value;
use crate::sim::history::{Guarantee, History};
use crate::sim::in_virtual_time;
use crate::sim::workload::Workload;
use crate::sim::world::World;

#[test]
fn every_command_of_the_workload_runs_and_a_seed_replays() {
    let run = || {
        in_virtual_time(async {
            let world = World::new(1, 3, 0, Config::default());
            world.power_on_all().await.unwrap();
            (0..3).for_each(|index| drop(world.start_app(index, 0)));
            world.until_healthy().await.unwrap();
            let mut workload = Workload::new(&world, 2, vec![WriteMode::Linearizable]);
            workload.updates_in_ten = 2;
            join_all((0..3).map(|app| workload.run(app, 150, 3))).await;
            workload.history.check(Guarantee::Linearizable).unwrap();
            workload.history.redis_calls()
        })
        .unwrap()
    };
    let calls = run();
    let names: BTreeSet<_> = calls.iter().flat_map(|call| &call.commands).map(|c| &c[0]).collect();
    assert_eq!(names.len(), 15, "{names:?}");
    assert!(calls.iter().all(|call| call.replies.is_some()));
    assert!(calls.iter().any(|call| call.watched.is_some()));
    assert!(calls.iter().any(|call| call.after.is_some()));
    assert_eq!(format!("{calls:?}"), format!("{:?}", run()));
}

#[test]
fn an_increment_of_unknown_outcome_counts_once_at_most() {
    let is_legal = |read: &str| {
        let history = History::default();
        let call = |id, line: &str, replies| {
            let commands = vec![line.split(' ').map(String::from).collect()];
            Call { id, after: None, watched: None, commands, replies }
        };
        let mode = WriteMode::SinglePhase;
        history.record_redis("k", 1..2, call(1, "INCRBY k 1", Some(vec![Value::Integer(1)])), mode);
        history.record_redis("k", 3..History::NEVER, call(2, "INCRBY k 1", None), mode);
        history.record_redis("k", 4..5, call(3, "GET k", Some(vec![Value::text(read)])), mode);
        history.check(Guarantee::AsDocumented).is_ok()
    };
    assert_eq!(["0", "1", "2", "3"].map(is_legal), [false, true, true, false]);
}
