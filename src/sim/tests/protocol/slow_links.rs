//! Catching up over a link that takes longer for one value than any time-out.

use super::super::*;

#[test]
fn a_brick_catches_up_at_the_speed_of_its_link_and_reports_only_what_has_come() {
    with_three(async |world| {
        world.machines[2].power_off();
        world.fill(4000).await;
        let client = world.gateway(0);
        client.put("large", vec![7; 16 << 20]).await.unwrap();
        pass(2000).await;
        world.network.bandwidth.set(Some(1 << 20));
        world.power_on_all().await.unwrap();
        let stored = || world.machines[2].disk.borrow().totals().records;
        until("it has caught up", async || {
            let behind = brick(&client, "node-2").await.behind;
            assert!(behind != Some(0) || stored() == 4001, "it has only {}", stored());
            behind == Some(0)
        })
        .await
        .unwrap();
        pass(2000).await;
        let counts = world.events_of("repaired").await.into_iter();
        let count = |detail: &str| detail.split(' ').find_map(|word| word.parse::<u64>().ok());
        assert_eq!(counts.filter_map(|event| count(&event.detail)).sum::<u64>(), 4001);
    });
}
