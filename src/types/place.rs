//! One key as an operation gets it: its draft, and on the steward the pages of a large collection.

use std::ops::{Deref, DerefMut};

use bytes::Bytes;

use super::Error;
use crate::protocol::workspace::Workspace;
use crate::protocol::{Draft, Key, Kind, TreeId};

/// What asking for a page counts as, in bytes.
const PAGE_EFFORT: usize = 4 << 10;

pub struct Place<'a> {
    draft: &'a mut Draft,
    /// With the key that the draft is of.
    pages: Option<(&'a mut Workspace, &'a Key)>,
}

impl<'a> Place<'a> {
    /// An operation that needs a page then fails with [`Error::Lacks`].
    pub fn alone(draft: &'a mut Draft) -> Place<'a> {
        Place { draft, pages: None }
    }

    /// Lets `work` use one key of a transaction. Unless it `wants_value`, it may only look at the head
    /// or replace the key.
    pub fn within<R>(
        workspace: &mut Workspace,
        key: &Key,
        wants_value: bool,
        work: impl FnOnce(&mut Place<'_>) -> R,
    ) -> R {
        let mut draft = workspace.draft(key, wants_value).clone();
        let result = work(&mut Place { draft: &mut draft, pages: Some((workspace, key)) });
        *workspace.draft(key, false) = draft;
        result
    }

    pub fn reborrow(&mut self) -> Place<'_> {
        let pages = self.pages.as_mut().map(|(workspace, key)| (&mut **workspace, *key));
        Place { draft: self.draft, pages }
    }

    /// Fetches the value, for an operation that has asked only for the head.
    pub fn load(&mut self) -> Result<(), Error> {
        if self.draft.entry().is_none_or(|entry| entry.value.len() == self.draft.value_bytes) {
            return Ok(());
        }
        // It would be here if the steward had it.
        self.pages.iter_mut().for_each(|(workspace, key)| _ = workspace.draft(key, true));
        Err(Error::Lacks)
    }

    fn workspace(&mut self) -> Result<&mut Workspace, Error> {
        self.pages.as_mut().map(|(workspace, _)| &mut **workspace).ok_or(Error::Lacks)
    }

    /// While some node may know no trees, only the steward can wait for that to end, or say why not.
    pub(super) fn check_format(&mut self) -> Result<(), Error> {
        if !self.draft.must_stay_flat {
            return Ok(());
        }
        self.workspace()?.need_steward();
        Err(Error::Lacks)
    }

    pub(super) fn owner(&self) -> Result<&Key, Error> {
        self.pages.as_ref().map(|&(_, key)| key).ok_or(Error::Lacks)
    }

    pub(super) fn new_tree(&mut self) -> Result<TreeId, Error> {
        self.workspace()?.new_tree().ok_or(Error::Lacks)
    }

    pub(super) fn read_page(&mut self, page: &Key) -> Result<Bytes, Error> {
        let workspace = self.workspace()?;
        let draft = workspace
            .spend(PAGE_EFFORT)
            .then(|| workspace.at_hand(page))
            .flatten()
            .ok_or(Error::Lacks)?;
        draft.entry().map(|entry| entry.value.clone()).ok_or(Error::Damaged)
    }

    /// Writes a page, or with `None` frees it. One that `is_new` has never been written.
    pub(super) fn write_page(
        &mut self,
        page: &Key,
        content: Option<Bytes>,
        is_new: bool,
    ) -> Result<(), Error> {
        let workspace = self.workspace()?;
        let draft = if is_new { workspace.create(page) } else { workspace.draft(page, false) };
        match content {
            Some(content) => draft.set_value(Kind::String, content),
            None => draft.set(None),
        }
        Ok(())
    }
}

impl Deref for Place<'_> {
    type Target = Draft;

    fn deref(&self) -> &Draft {
        self.draft
    }
}

impl DerefMut for Place<'_> {
    fn deref_mut(&mut self) -> &mut Draft {
        self.draft
    }
}
