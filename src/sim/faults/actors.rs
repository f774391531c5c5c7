//! Faults that strike one actor of one node, as `dstore fault` does.

use super::last_a_while;
use crate::protocol::Refusal;
use crate::protocol::actors::{ActorFault, Mishap};
use crate::protocol::recovery::Order;
use crate::sim::failure::AskError;
use crate::sim::world::{Machine, World, until};

/// Stops an actor or makes it panic, or drops, delays or duplicates one type of its messages.
pub async fn sick_actor(world: &World) {
    let machine = world.pick(&world.machines);
    let Some(actor) = pick_known(world, machine, "", ActorFault::Clear).await else { return };
    if world.random(..3) == 0 {
        let fault = world.pick(&[ActorFault::Stop, ActorFault::Panic]).clone();
        return drop(inject(world, machine, &actor, fault).await);
    }
    let ms = world.random(..*world.pick(&[30, 300, 2500])) as u32;
    let mishap = *world.pick(&[Mishap::Drop, Mishap::Delay { ms }, Mishap::Duplicate]);
    let fault = |name| ActorFault::Message { name, mishap };
    let Some(name) = pick_known(world, machine, &actor, fault(String::new())).await else { return };
    tracing::info!(node = machine.name, actor, "{}", fault(name.clone()));
    if inject(world, machine, &actor, fault(name)).await.is_ok() {
        last_a_while(world).await;
        let is_cleared = async || {
            machine.view().is_none()
                || inject(world, machine, &actor, ActorFault::Clear).await.is_ok()
        };
        // A fault that cannot be cleared shows when the cluster fails to heal.
        let _ = until("the fault is cleared", is_cleared).await;
    }
}

async fn inject(
    world: &World,
    machine: &Machine,
    actor: &str,
    fault: ActorFault,
) -> Result<(), AskError> {
    world.order(machine, Order::InjectIntoActor { actor: actor.into(), fault }).await
}

/// Asks for a fault that lacks a name, and picks one of the names that end the node's refusal.
async fn pick_known(
    world: &World,
    machine: &Machine,
    actor: &str,
    fault: ActorFault,
) -> Option<String> {
    let Err(AskError::Refused(Refusal::Invalid(refusal))) =
        inject(world, machine, actor, fault).await
    else {
        return None;
    };
    let names: Vec<_> = refusal.split(", ").filter_map(|part| part.rsplit(' ').next()).collect();
    Some(world.pick(&names).to_string())
}
