//! What every actor of a node or a client runs on.
//!
//! An actor is reached through its [`Mailbox`], shows its state through a [`Publisher`], and does
//! whatever must wait in the tasks of its [`Scope`]. A [`Supervisor`] sends it a [`Tick`] in each
//! beacon period, and starts it afresh if it stops, panics or stalls. Actors keep only soft state,
//! so that is as cheap as rebooting a brick.

mod mailbox;
mod published;
mod recurring;
mod responder;
mod scope;
mod supervisor;
#[cfg(test)]
mod tests;

use actix::{Actor, Context, Handler, Message};

pub use self::mailbox::{Mailbox, Postbox};
pub use self::published::{Published, Publisher};
pub use self::recurring::Recurring;
pub use self::responder::{NoAnswer, Responder};
pub use self::scope::Scope;
pub use self::supervisor::{ActorDown, Supervisor};

/// An actor that a [`Supervisor`] can run. Implement it with [`supervised!`].
pub trait Supervised: Actor<Context = Context<Self>> + Handler<Tick> {
    /// Its name in status, events and `dstore fault`.
    const NAME: &'static str;
    /// The names of the messages that it handles.
    const MESSAGES: &'static [&'static str];
}

/// A message for a [`Mailbox`]. It travels one way; one that wants an answer carries a [`Responder`].
pub trait OneWay: Message<Result = ()> + Clone + Send + 'static {}

impl<M: Message<Result = ()> + Clone + Send + 'static> OneWay for M {}

/// Sent to every actor when it starts, and then once in each beacon period. An actor that stops
/// handling it has stalled.
#[derive(Clone, Copy)]
pub struct Tick;

impl Message for Tick {
    type Result = ();
}

/// Why an actor had to be started afresh.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ActorFailure {
    #[error("it stopped")]
    Stopped,
    #[error("it panicked: {0}")]
    Panicked(String),
    #[error("it stalled, and handled no tick for {0} beacon periods")]
    Stalled(u32),
    #[error("it stalled, and one of its tasks did not move for {0} s")]
    TaskStalled(u64),
}

impl ActorFailure {
    fn of_panic(payload: Box<dyn std::any::Any + Send>) -> ActorFailure {
        let owned = || payload.downcast_ref::<String>().map(String::as_str);
        let text = payload.downcast_ref::<&str>().copied().or_else(owned);
        ActorFailure::Panicked(text.unwrap_or("no message").into())
    }
}

/// Declares an actor: its type, its name, the messages that it defines, and any of a lower layer
/// that it also handles.
macro_rules! supervised {
    ($actor:ty, $name:literal, [$($own:ident),* $(,)?] $(, [$($other:ident),*])?) => {
        $(impl actix::Message for $own {
            type Result = ();
        })*

        impl actix::Actor for $actor {
            type Context = actix::Context<Self>;
        }

        impl $crate::actors::supervision::Supervised for $actor {
            const NAME: &'static str = $name;
            const MESSAGES: &'static [&'static str] =
                &["Tick", $(stringify!($own),)* $($(stringify!($other),)*)?];
        }
    };
}
pub(crate) use supervised;
