//! Where the nodes send Redis clients while some are cut off, frozen or stopping.

use tokio::time::sleep;

use super::*;
use crate::actors::roster::{Direct, Leave, List, Open, Ports, Survey};

impl World {
    async fn open_gateways(&self) {
        for machine in &self.machines {
            machine
                .services()
                .unwrap()
                .roster
                .tell(Open(Ports { announced: None, cluster_port: Some(9) }));
        }
        sleep(Duration::from_secs(2)).await;
    }

    async fn survey(&self, node: usize) -> std::sync::Arc<List> {
        self.machines[node].services().unwrap().roster.ask(Survey).await.unwrap()
    }

    async fn open_by(&self, node: usize) -> Vec<String> {
        self.survey(node).await.open.iter().map(|entry| entry.card.endpoint.host.clone()).collect()
    }
}

#[test]
fn a_silent_node_is_left_out_before_it_misses_a_beacon_and_itself_names_the_others() {
    with_three(async |world| {
        world.open_gateways().await;
        assert_eq!(world.open_by(1).await, ["node-0", "node-1", "node-2"]);
        let cuts = world.partition(&["node-0"]);
        assert_eq!(world.open_by(1).await, ["node-1", "node-2"]);
        assert!(world.machines[1].view().unwrap().is_healthy(), "by the beacons");

        sleep(Duration::from_secs(2)).await;
        let (roster, host) = (world.machines[0].services().unwrap().roster, [10, 0, 0, 7].into());
        let list = roster.ask(|done| Direct(Some(host), done)).await.unwrap();
        assert!(list.turns_away() && list.open_from("node-0", 0).unwrap().name == "node-1");

        let connected = tokio::time::Instant::now();
        sleep(Duration::from_secs(5)).await;
        drop(cuts);
        let knows = async || world.survey(1).await.expects(host, connected);
        until("it learns of the client that was sent to it", knows).await.unwrap();
        sleep(Duration::from_secs(3)).await;
        let list = world.survey(1).await;
        assert!(
            !list.expects(host, tokio::time::Instant::now()),
            "a later connection is a plain client's"
        );
        let since: Vec<_> = list.open.iter().map(|entry| entry.card.listed_since_ms).collect();
        assert!(since[0] > since[1].max(since[2]), "some clients do not know the first: {since:?}");
    });
}

#[test]
fn a_node_that_stops_is_left_out_at_once_and_the_last_one_keeps_its_clients() {
    with_three(async |world| {
        world.open_gateways().await;
        for (node, rest) in [(0, &["node-1", "node-2"][..]), (1, &["node-2"]), (2, &["node-2"])] {
            world.machines[node].services().unwrap().roster.tell(Leave);
            assert_eq!([world.open_by(node).await, world.open_by(2).await], [rest; 2]);
        }
    });
}

#[test]
fn nodes_that_still_serve_some_keys_send_nobody_to_the_dead() {
    with_cluster(6, Config::default(), async |world| {
        world.open_gateways().await;
        world.machines[..2].iter().for_each(|machine| machine.power_off());
        sleep(Duration::from_secs(3)).await;
        let view = world.machines[5].view().unwrap();
        assert!(!view.is_available() && view.serves_any_key());
        assert_eq!(world.open_by(5).await, ["node-5"]);
    });
}

#[test]
fn with_one_link_down_the_nodes_do_not_agree_on_two_listers() {
    for pair in [["node-0", "node-1"], ["node-0", "node-2"], ["node-1", "node-2"]] {
        with_three(async |world| {
            world.open_gateways().await;
            let _cuts = [world.network.cut(pair[0], pair[1]), world.network.cut(pair[1], pair[0])];
            sleep(Duration::from_secs(3)).await;
            let mut agreed = std::collections::BTreeSet::new();
            for node in 0..3 {
                agreed.extend(
                    world.survey(node).await.agreed_lister().map(|entry| entry.name.clone()),
                );
            }
            assert!(agreed.len() <= 1, "{pair:?}: {agreed:?}");
        });
    }
}
