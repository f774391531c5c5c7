//! What a node's own process can ask of it, without a connection.

use std::rc::Rc;

use super::{NodeHandle, State};
use crate::actors::dlib::Core;

#[derive(Clone)]
pub struct Admin(Rc<State>);

impl NodeHandle {
    pub fn admin(&self) -> Admin {
        Admin(self.state.clone())
    }
}

impl Admin {
    pub fn dlib(&self) -> &Rc<Core> {
        &self.0.dlib
    }

    /// Whether every key can be read and written through this node, or why not.
    pub fn check_ready(&self) -> Result<(), String> {
        match self.dlib().is_available() {
            true => Ok(()),
            false => Err(self.absentees(None)),
        }
    }

    /// Whether its own brick serves all that it should, or why not.
    pub fn check_brick(&self) -> Result<(), String> {
        let (_, beacon) = self.0.own_replica()?;
        let ledger = self.dlib().ledger().ok_or("it has no ledger yet")?;
        match crate::actors::dlib::unfilled(&ledger, &beacon).is_empty() {
            true => Ok(()),
            false => Err("its brick is still being filled".into()),
        }
    }

    /// Whether every key would still be served without this node, by fresh beacons; or why not.
    pub async fn check_safe_to_stop(&self) -> Result<(), String> {
        self.dlib().refresh().await;
        match self.0.others_suffice() {
            true => Ok(()),
            false => Err(self.absentees(Some(&self.0.plan.name))),
        }
    }

    fn absentees(&self, except: Option<&String>) -> String {
        if self.dlib().ledger().is_none() {
            return self.dlib().why_no_cluster();
        }
        let status = self.dlib().status();
        let others = status.bricks.iter().filter(|brick| Some(&brick.name) != except);
        let absent = others.filter(|brick| brick.state != crate::BrickState::Online);
        let absent: String =
            absent.map(|brick| format!("; {} is {}", brick.name, brick.state)).collect();
        format!(
            "some keys {} too few copies online{absent}",
            if except.is_some() { "would have" } else { "have" }
        )
    }
}
