//! Connections within one process: no socket and no encoding.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;

use futures_util::future::LocalBoxFuture;

use super::{ClientEnd, Network, Port, connection};
use crate::protocol::{Endpoint, Role};

/// The ports of one process, by the endpoints that they stand for.
#[derive(Default)]
pub struct LocalNetwork {
    ports: RefCell<BTreeMap<Endpoint, Port>>,
}

impl LocalNetwork {
    pub fn listen(&self, endpoint: Endpoint, port: Port) {
        self.ports.borrow_mut().insert(endpoint, port);
    }

    pub fn connect(&self, to: &Endpoint) -> io::Result<ClientEnd> {
        let (client, server) = connection();
        match self.ports.borrow().get(to) {
            Some(port) if port.accept(server, Role::Admin) => Ok(client),
            _ => Err(io::ErrorKind::ConnectionRefused.into()),
        }
    }
}

impl Network for LocalNetwork {
    fn dial(&self, to: &Endpoint) -> LocalBoxFuture<'static, io::Result<ClientEnd>> {
        Box::pin(std::future::ready(self.connect(to)))
    }
}
