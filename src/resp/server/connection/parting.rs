//! Closes a connection on an order, if possible at a moment when that fails no command.
//!
//! The best moment is with a reply: the client then sees the close before it sends again. If no command
//! comes, the connection closes in a quiet moment, which only a command that is just on its way can miss.

use std::task::Context;
use std::time::Duration;

use tokio::time::Instant;

use super::Connection;
use crate::resp::exec::Order;
use crate::resp::server::transport::Transport;

const QUIET: Duration = Duration::from_millis(250);
/// After this no further command is read, whatever the client is in the middle of.
const LIMIT: Duration = Duration::from_secs(1);

impl Connection {
    pub(super) fn take_order(&mut self) {
        let order = self.session.identity.lock().take_order();
        match order {
            Some(Order::Kill) => self.abort(),
            Some(Order::Part(list)) => {
                // Once a command has been redirected, a later one of its key must not be served.
                self.session.parting.get_or_insert(list);
                self.parting_since.get_or_insert_with(Instant::now);
                self.flow.unblocked.cancel();
            }
            None => {}
        }
        if !self.session.closing && self.parts_at().is_some_and(|at| at <= Instant::now()) {
            (self.session.closing, self.is_quiet) =
                (true, self.is_between_calls() && self.output.is_empty());
        }
    }

    /// When to stop reading, if the connection is to close.
    pub(super) fn parts_at(&self) -> Option<Instant> {
        let since = self.parting_since?;
        let quiet =
            self.is_between_calls().then(|| self.session.identity.lock().active.max(since) + QUIET);
        Some(quiet.into_iter().fold(since + LIMIT, Instant::min))
    }

    /// Whether the client has begun nothing that is not finished.
    fn is_between_calls(&self) -> bool {
        self.pipeline.is_idle() && self.input.is_empty() && !self.session.is_in_transaction()
    }

    /// Makes the reply that is about to be written the last, if the client has sent nothing since.
    pub(super) fn part_with_reply(&mut self, cx: &mut Context<'_>, socket: &mut impl Transport) {
        let may_part =
            !self.session.closing && self.pipeline.has_just_served() && self.is_between_calls();
        if may_part && self.input.poll_more(cx, socket, &self.session).is_pending() {
            self.session.closing = true;
            socket.cork();
        }
    }
}
