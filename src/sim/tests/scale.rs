//! Clusters in which a node does not ask every other in each beacon period.

use std::cell::RefCell;

use tokio::time::Instant;

use super::recovery::{inject, set_sync_ms};
use super::*;
use crate::protocol::founding::Founder;
use crate::protocol::recovery::Fault;
use crate::protocol::{Format, Founding, Membership};
use crate::sim::in_virtual_time;
use crate::storage::memory::MemoryDisk;
use crate::storage::{Manifest, Storage};

/// The brick that is struck. The first node, which makes the calls, is far from it.
const VICTIM: usize = 17;

/// A cluster that is founded already, so it can be larger than a founding allows.
fn with_large<T>(
    bricks: usize,
    spares: usize,
    config: Config,
    experiment: impl AsyncFnOnce(Rc<World>) -> T,
) -> T {
    let run = async {
        let world = World::new(1, bricks, spares, config);
        let disks: Vec<MemoryDisk> =
            world.machines.iter().map(|machine| machine.disk.borrow().clone()).collect();
        let founder = |index: usize| {
            let mut founder =
                Founder { brick: disks[index].manifest().brick, ..Founder::of(index as u64) };
            founder.profile.address = world.machines[index].address();
            founder
        };
        let mut ledger =
            Founding { founders: (0..bricks).map(founder).collect(), ..Founding::of(3) }.ledger();
        ledger.format = Format::NEWEST;
        for disk in &disks[..bricks] {
            let membership = Some(Membership::new(ledger.clone(), disk.manifest().brick));
            disk.open().save_manifest(&Manifest { membership, ..disk.manifest() }).unwrap();
        }
        for machine in &world.machines {
            machine.peers.borrow_mut().truncate(3);
            set_sync_ms(machine, 2);
        }
        world.power_on_all().await.unwrap();
        // Until the bricks have warmed up.
        pass(5000).await;
        assert!(world.first_view().unwrap().is_healthy());
        experiment(world).await
    };
    in_virtual_time(run).unwrap()
}

/// The frames and bytes that each node receives in a second, and the seconds until a frozen and a slow brick are back.
fn measure(bricks: usize) -> (u64, u64, [f64; 2]) {
    with_large(bricks, 0, Config::default(), async |world| {
        world.network.meter.set(Some((0, 0)));
        pass(2000).await;
        let (frames, bytes) = world.network.meter.take().unwrap();
        let (client, mut times) = (world.gateway(0), [0.0; 2]);
        let ledger = world.ledger().unwrap();
        for (turn, fault) in
            [Fault::Freeze, Fault::Slow { factor: Some(10) }].into_iter().enumerate()
        {
            let machine = &world.machines[(VICTIM + 6 * turn) % bricks];
            let (view, id) = (machine.view().unwrap(), machine.disk.borrow().manifest().brick);
            let holds =
                |key: &String| ledger.group_at(Key::of(key).position()).slot_of(id).is_some();
            let keys: Vec<_> =
                (0..).map(|number: u64| number.to_string()).filter(holds).take(20).collect();
            let boot = || Some(view.peer_of(id)?.live_beacon().ok()?.statistics.boot);
            let (began, first_boot) = (Instant::now(), boot());
            inject(&world, (VICTIM + 6 * turn) % bricks, fault).await;
            let is_back = async || {
                client.put(world.pick(&keys), "v").await.unwrap();
                boot().is_some() && boot() != first_boot
            };
            until("it is back", is_back).await.unwrap();
            times[turn] = began.elapsed().as_secs_f64();
        }
        let each = |total| total / 2 / bricks as u64;
        println!(
            "{bricks} bricks: {} frames and {} bytes a second; back after {times:?} s",
            each(frames),
            each(bytes)
        );
        (each(frames), each(bytes), times)
    })
}

fn is_as_quick_as_twelve_with_bounded_traffic(bricks: usize) {
    let ((.., small), (frames, bytes, large)) = (measure(12), measure(bricks));
    assert!(frames < 250 && bytes < 120_000);
    assert!(small.iter().zip(large).all(|(small, large)| large <= small + 0.5));
}

#[test]
fn a_hundred_bricks_find_a_sick_one_as_quickly_as_twelve() {
    is_as_quick_as_twelve_with_bounded_traffic(100);
}

#[test]
#[ignore = "SKIPPED: takes minutes, and gigabytes; see docs/testing.md"]
fn five_hundred_bricks_find_a_sick_one_as_quickly_as_twelve() {
    is_as_quick_as_twelve_with_bounded_traffic(500);
}

#[test]
fn a_host_that_only_far_nodes_hear_is_not_restarted() {
    with_large(36, 0, Config::default(), async |world| {
        let (commanded, next) = (Rc::new(std::cell::Cell::new(false)), &world.machines[VICTIM + 1]);
        let flag = commanded.clone();
        world.host_driver.replace(Some(Rc::new(move |_, _| {
            flag.set(true);
            Box::pin(async { Ok(()) })
        })));
        next.power_off();
        world.power_on(next).await.unwrap();
        pass(2000).await;
        let (victim, view) = (&world.machines[VICTIM], world.machines[VICTIM].view().unwrap());
        let _cuts: Vec<_> = view
            .near_peers()
            .keys()
            .filter(|name| **name != victim.name)
            .map(|near| world.network.cut(near, &victim.name))
            .collect();
        pass(6000).await;
        assert!(!commanded.get());
    });
}

#[test]
fn a_far_host_is_reported_given_up_and_replaced_without_a_failed_write() {
    let mut config = Config::default();
    config.recovery.lost_after = Some(Duration::from_secs(5));
    let commands = Rc::new(RefCell::new(Vec::new()));
    with_large(36, 1, config, async |world| {
        let (log, next) = (commands.clone(), &world.machines[VICTIM + 1]);
        world.host_driver.replace(Some(Rc::new(move |name, _| {
            log.borrow_mut().push(name.to_owned());
            Box::pin(async { Ok(()) })
        })));
        next.power_off();
        world.power_on(next).await.unwrap();
        world.fill(300).await;
        let failed = world.while_checked(50, async {
            let lost = &world.machines[VICTIM];
            lost.power_off();
            lost.installed.set(false);
            let id = lost.disk.borrow().manifest().brick;
            let is_retired = async || {
                pass(1000).await;
                world.ledger().unwrap().is_retired(id)
            };
            until("its keys are rebuilt", is_retired).await.unwrap();
            world.install(&world.machines[36]).await.unwrap();
            let has_share = async || {
                pass(1000).await;
                world.shares()[36] > 0.0 && world.gateway(0).status().await.unwrap().healthy
            };
            until("the newcomer has a share", has_share).await.unwrap();
        });
        assert_eq!(failed.await, 0);
        world.expect_filled(300).await;
    });
    assert_eq!(commands.take(), [format!("node-{VICTIM}")]);
}
