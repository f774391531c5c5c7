//! State that one actor writes and any other may read, which keeps mailboxes off the hot path.

use tokio::sync::watch;

/// The writing side. A clone is for the same actor's next start.
pub struct Publisher<T>(watch::Sender<T>);

/// The reading side. It lends the value only to a closure, so no borrow lasts across an `await`.
pub struct Published<T>(watch::Receiver<T>);

impl<T> Publisher<T> {
    pub fn new(value: T) -> Publisher<T> {
        Publisher(watch::Sender::new(value))
    }

    pub fn reader(&self) -> Published<T> {
        Published(self.0.subscribe())
    }

    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.0.borrow())
    }

    /// `change` must not read the same value through a [`Published`].
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut result = None;
        // Readers look when they need to, so there is nobody to wake.
        self.0.send_if_modified(|value| {
            result = Some(change(value));
            false
        });
        result.unwrap_or_else(|| unreachable!("the channel always calls the function"))
    }

    pub fn set(&self, value: T) {
        self.update(|old| *old = value);
    }
}

impl<T> Published<T> {
    pub fn read<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        look(&self.0.borrow())
    }

    pub fn get(&self) -> T
    where
        T: Clone,
    {
        self.read(T::clone)
    }
}

impl<T: Default> Default for Publisher<T> {
    fn default() -> Self {
        Publisher::new(T::default())
    }
}

impl<T> Clone for Publisher<T> {
    fn clone(&self) -> Self {
        Publisher(self.0.clone())
    }
}

impl<T> Clone for Published<T> {
    fn clone(&self) -> Self {
        Published(self.0.clone())
    }
}
