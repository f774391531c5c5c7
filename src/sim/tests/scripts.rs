//! A script that one node has loaded is known to all.

use tokio::time::sleep;

use super::*;
use crate::resp::Value;

impl World {
    async fn run_on(&self, node: usize, words: &[&str]) -> Value {
        self.connect_to(node).await.call(words).await.unwrap()
    }

    /// Which nodes know `source`.
    async fn knowing(&self, source: &str) -> Vec<usize> {
        let (digest, mut nodes) =
            (crate::actors::scripts::digest_of(source.as_bytes()), Vec::new());
        for node in 0..3 {
            let reply = self.run_on(node, &["SCRIPT", "EXISTS", &digest]).await;
            nodes.extend((reply == Value::Array(vec![Value::Integer(1)])).then_some(node));
        }
        nodes
    }
}

#[test]
fn a_load_or_a_flush_holds_on_every_node_once_it_is_answered() {
    with_three(async |world| {
        for node in 0..3 {
            world.run_on(node, &["SCRIPT", "LOAD", "return 1"]).await;
            world.run_on(node, &["EVAL", "return 2", "1", "k"]).await;
            assert_eq!(
                [world.knowing("return 1").await, world.knowing("return 2").await],
                [[0, 1, 2]; 2]
            );
            world.run_on((node + 1) % 3, &["SCRIPT", "FLUSH"]).await;
            assert_eq!(world.knowing("return 1").await, [0; 0]);
        }
        sleep(Duration::from_secs(3)).await;
        assert_eq!(world.knowing("return 2").await, [0; 0], "no beacon brings it back");
    });
}

#[test]
fn scripts_outlast_a_restart_of_each_node_and_a_node_that_was_cut_off_catches_up() {
    with_three(async |world| {
        let large: Vec<_> =
            (0..3).map(|number| format!("return {number} --{}", "-".repeat(200_000))).collect();
        world.run_on(0, &["SCRIPT", "LOAD", "return 'flushed'"]).await;
        let cuts = world.partition(&["node-2"]);
        world.run_on(0, &["SCRIPT", "FLUSH"]).await;
        for source in &large {
            world.run_on(1, &["SCRIPT", "LOAD", source]).await;
        }
        assert_eq!(world.knowing(&large[0]).await, [0, 1]);
        drop(cuts);
        for machine in &world.machines {
            world.until_healthy().await.unwrap();
            sleep(Duration::from_secs(2)).await;
            assert_eq!(world.knowing("return 'flushed'").await, [0; 0]);
            machine.power_off();
            world.power_on(machine).await.unwrap();
        }
        world.until_healthy().await.unwrap();
        sleep(Duration::from_secs(2)).await;
        for source in &large {
            assert_eq!(world.knowing(source).await, [0, 1, 2]);
        }
    });
}

#[test]
fn full_shelves_do_not_pass_scripts_round_for_ever() {
    let mut config = Config::default();
    config.limits.max_buffered = crate::config::Size(16 << 20);
    with_cluster(3, config, async |world| {
        for number in 0..15 {
            let source = format!("return {number} --{}", "-".repeat(200_000));
            world.run_on(number % 3, &["SCRIPT", "LOAD", &source]).await;
        }
        let marks =
            || world.machines.iter().map(|machine| machine.services().unwrap().shelf.mark().serial);
        sleep(Duration::from_secs(5)).await;
        assert_eq!(marks().collect::<Vec<_>>(), [15; 3]);
        assert_eq!(world.knowing(&format!("return 0 --{}", "-".repeat(200_000))).await, [0; 0]);
    });
}
