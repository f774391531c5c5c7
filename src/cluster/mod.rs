//! Wires the actors into processes: [`node`], its [`brick`] child, [`up`] and [`launch`].

pub mod brick;
mod child;
mod front;
mod growing;
pub mod launch;
mod layout;
pub mod node;
mod operator_command;
mod serve;
mod site;
pub mod up;

pub use child::die_with_parent;
