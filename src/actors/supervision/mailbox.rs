//! An actor's address, which stays the same when the actor restarts. Message faults strike here.
//!
//! A mailbox has no limit of its own, since actix's is no back-pressure. Each sender bounds what it
//! sends: a client by its calls in progress, a connection to one batch, and a timer by its period.

use std::sync::Arc;
use std::time::Duration;

use actix::dev::channel::{self, AddressReceiver};
use actix::{Addr, Handler};
use parking_lot::RwLock;

use super::responder::{NoAnswer, Responder};
use super::{OneWay, Supervised, Tick};
use crate::protocol::actors::Mishap;

/// Beyond this many delayed messages, further ones are dropped.
const MAX_DELAYED: usize = 1 << 14;

struct Route<A: Supervised> {
    address: Addr<A>,
    /// The name of a message, and what befalls it.
    faults: Vec<(&'static str, Mishap)>,
    /// Each delayed message holds a clone.
    delayed: Arc<()>,
}

pub struct Mailbox<A: Supervised>(Arc<RwLock<Route<A>>>);

/// Where one type of message goes, for a sender that may not know the type of the actor.
pub type Postbox<M> = Arc<dyn Fn(M) + Send + Sync>;

fn name_of<M>() -> &'static str {
    std::any::type_name::<M>().rsplit("::").next().unwrap_or_default()
}

impl<A: Supervised> Route<A> {
    fn open() -> (Route<A>, AddressReceiver<A>) {
        let (sender, receiver) = channel::channel(0);
        let (faults, delayed) = Default::default();
        (Route { address: Addr::new(sender), faults, delayed }, receiver)
    }

    fn mishap<M>(&self) -> Option<Mishap> {
        debug_assert!(A::MESSAGES.contains(&name_of::<M>()), "{} is not listed", name_of::<M>());
        self.faults.iter().find(|(name, _)| *name == name_of::<M>()).map(|&(_, mishap)| mishap)
    }
}

impl<A: Supervised> Mailbox<A> {
    pub(super) fn open() -> (Mailbox<A>, AddressReceiver<A>) {
        let (route, receiver) = Route::open();
        (Mailbox(Arc::new(RwLock::new(route))), receiver)
    }

    /// Keeps messages for the actor's next start, and ends all faults.
    pub(super) fn reopen(&self) -> AddressReceiver<A> {
        let (route, receiver) = Route::open();
        *self.0.write() = route;
        receiver
    }

    /// Sends `message`, from any thread.
    pub fn tell<M: OneWay>(&self, message: M)
    where
        A: Handler<M>,
    {
        let route = self.0.read();
        match route.mishap::<M>() {
            None => route.address.do_send(message),
            Some(Mishap::Duplicate) => {
                let copy = message.clone();
                route.address.do_send(message);
                route.address.do_send(copy);
            }
            Some(Mishap::Delay { ms }) if Arc::strong_count(&route.delayed) <= MAX_DELAYED => {
                let (address, counted) = (route.address.clone(), route.delayed.clone());
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(ms.into())).await;
                    address.do_send(message);
                    drop(counted);
                });
            }
            Some(Mishap::Drop | Mishap::Delay { .. }) => {}
        }
    }

    /// Sends the message that `with` makes of a responder, and waits for the answer.
    pub async fn ask<M: OneWay, T>(
        &self,
        with: impl FnOnce(Responder<T>) -> M,
    ) -> Result<T, NoAnswer>
    where
        A: Handler<M>,
    {
        let (responder, answer) = Responder::new();
        self.tell(with(responder));
        answer.await.map_err(|_| NoAnswer(A::NAME))
    }

    pub fn postbox<M: OneWay>(&self) -> Postbox<M>
    where
        A: Handler<M>,
    {
        let mailbox = self.clone();
        Arc::new(move |message| mailbox.tell(message))
    }

    /// Sends a [`Tick`], and says whether the actor handled it.
    pub(super) async fn tick(&self) -> bool {
        let (address, mishap) = {
            let route = self.0.read();
            (route.address.clone(), route.mishap::<Tick>())
        };
        match mishap {
            None => {}
            Some(Mishap::Drop) => return false,
            Some(Mishap::Duplicate) => address.do_send(Tick),
            Some(Mishap::Delay { ms }) => {
                tokio::time::sleep(Duration::from_millis(ms.into())).await
            }
        }
        address.send(Tick).await.is_ok()
    }

    /// Makes `mishap` befall each `message` until the faults are cleared or the actor restarts.
    pub(super) fn inject(&self, message: &'static str, mishap: Mishap) {
        let faults = &mut self.0.write().faults;
        faults.retain(|(name, _)| *name != message);
        faults.push((message, mishap));
    }

    pub(super) fn clear_faults(&self) {
        self.0.write().faults.clear();
    }
}

impl<A: Supervised> Clone for Mailbox<A> {
    fn clone(&self) -> Self {
        Mailbox(self.0.clone())
    }
}
