//! Sends a subscriber its messages, and a monitor its lines.

use std::task::{Context, Poll, ready};

use super::Connection;
use crate::actors::pubsub::Closed;
use crate::resp::server::incidents::Cause;

/// Messages move to the output only up to this, so that a backlog stays in the inbox, where it is shared.
const MESSAGE_BYTES: usize = 64 << 10;

impl Connection {
    /// Moves messages from the session's inbox to the output.
    pub(super) fn poll_messages(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(inbox) = self.session.inbox().filter(|_| !self.session.closing) else {
            return Poll::Pending;
        };
        let room = MESSAGE_BYTES
            .min(self.session.executor.memory.ration())
            .saturating_sub(self.output.held_bytes());
        match ready!(inbox.poll(cx, room > 0 && !self.pipeline.holds_messages())) {
            Ok(()) => {
                let protocol = self.session.identity.lock().protocol;
                for delivery in inbox.take(room) {
                    self.output.push(&self.session.present(&delivery), protocol);
                }
                self.flow.advance(0, self.output.held_bytes());
            }
            Err(Closed::Gap) => self.close_for(Cause::MissedMessage),
            Err(why) => {
                self.close_for(if why == Closed::Full {
                    Cause::SubscriberOutput
                } else {
                    Cause::Backlog
                });
                self.abort();
            }
        }
        Poll::Ready(())
    }
}
