//! The connections that have sent `MONITOR`, and the lines that they get.

use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;

use super::failure::Failure;
use super::identity::{Identity, show};
use crate::actors::pubsub::{Backlog, Delivery, Inbox};
use crate::protocol::gateway::{Message, Topic, TopicKind};

const MAX_MONITORS: usize = 64;
/// Of a command's words, a line shows so much.
const MAX_SHOWN_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct Monitors {
    inboxes: Mutex<Vec<Weak<Inbox>>>,
    any: AtomicBool,
    /// They all wait for the same lines, so the limit of each is also that of all.
    backlog: Backlog,
}

impl Monitors {
    pub fn any(&self) -> bool {
        self.any.load(Ordering::Relaxed)
    }

    /// The inbox gets a line for each command, as a message's payload, until it is dropped.
    pub fn add(&self, limit_bytes: usize) -> Result<Arc<Inbox>, Failure> {
        let mut inboxes = self.inboxes.lock();
        inboxes.retain(|inbox| inbox.strong_count() > 0);
        if inboxes.len() >= MAX_MONITORS {
            return Err(Failure::TooManyMonitors(MAX_MONITORS));
        }
        let inbox = Inbox::new(limit_bytes, self.backlog.clone());
        inboxes.push(Arc::downgrade(&inbox));
        self.any.store(true, Ordering::Relaxed);
        Ok(inbox)
    }

    pub fn show(&self, words: &[Bytes], unix_us: u64, client: &Identity) {
        let (seconds, micros, peer) =
            (unix_us / 1_000_000, unix_us % 1_000_000, show(client.ends.peer));
        let line = format!("{seconds}.{micros:06} [{} {peer}]{}", client.table, quote_all(words));
        let parcel =
            self.backlog.pack(Message(Topic(TopicKind::Channel, Bytes::new()), line.into()));
        let put = |inbox: Arc<Inbox>| inbox.put(Delivery { parcel: parcel.clone(), pattern: None });
        let mut inboxes = self.inboxes.lock();
        inboxes.retain(|inbox| inbox.upgrade().map(put).is_some());
        self.any.store(!inboxes.is_empty(), Ordering::Relaxed);
    }
}

fn quote_all(words: &[Bytes]) -> String {
    let (mut line, mut room) = (String::new(), MAX_SHOWN_BYTES);
    for (index, word) in words.iter().enumerate() {
        if room == 0 {
            let _ = write!(line, " \"... ({} more arguments)\"", words.len() - index);
            break;
        }
        let (shown, rest) = word.split_at(word.len().min(room));
        room = room.saturating_sub(shown.len() + 1);
        line += " \"";
        for &byte in shown {
            let _ = match byte {
                b'\'' => line.write_char('\''),
                7 => line.write_str("\\a"),
                8 => line.write_str("\\b"),
                _ => write!(line, "{}", byte.escape_ascii()),
            };
        }
        if !rest.is_empty() {
            let _ = write!(line, "... ({} more bytes)", rest.len());
        }
        line += "\"";
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_printable_and_bounded_whatever_the_words() {
        let words = [Bytes::from("a'\"\\\r\n\x07\0é"), vec![b'x'; 1 << 20].into(), "last".into()];
        let line = quote_all(&words);
        assert!(line.starts_with(r#" "a'\"\\\r\n\a\x00\xc3\xa9" "xxx"#), "{}", &line[..60]);
        assert!(
            line.ends_with(r#"more bytes)" "... (1 more arguments)""#) && line.len() < 17 << 10
        );
    }
}
