//! The way back to whoever sent a message from the same process.

use tokio::sync::oneshot;

/// Takes the answer to a message. A clone answers nobody, so a duplicated message is answered once.
pub struct Responder<T>(Option<oneshot::Sender<T>>);

/// The message was lost, or its actor failed before it answered. It may have had its effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("its {0} actor did not answer")]
pub struct NoAnswer(pub &'static str);

impl<T> Responder<T> {
    pub fn new() -> (Responder<T>, oneshot::Receiver<T>) {
        let (sender, receiver) = oneshot::channel();
        (Responder(Some(sender)), receiver)
    }

    pub fn nobody() -> Responder<T> {
        Responder(None)
    }

    pub fn is_awaited(&self) -> bool {
        self.0.as_ref().is_some_and(|sender| !sender.is_closed())
    }

    pub fn answer(self, answer: T) {
        if let Some(sender) = self.0 {
            let _ = sender.send(answer);
        }
    }
}

impl<T> Clone for Responder<T> {
    fn clone(&self) -> Self {
        Responder::nobody()
    }
}
