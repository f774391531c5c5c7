//! Which format the members speak, and so which features are on.

use super::view::ClusterView;
use crate::protocol::format::{Feature, Format, NotEnabled};
use crate::protocol::founding::name_order;

impl ClusterView {
    pub fn is_enabled(&self, feature: Feature) -> bool {
        self.ledger().is_some_and(|ledger| ledger.format >= feature.since())
    }

    /// Whether `feature` is on, or which nodes keep it off.
    pub fn check_enabled(&self, feature: Feature) -> Result<(), NotEnabled> {
        if self.is_enabled(feature) {
            return Ok(());
        }
        let (mut older, mut silent) = (Vec::new(), Vec::new());
        for (name, format) in self.member_formats() {
            match format {
                None => silent.push(name),
                Some(format) if format < feature.since() => older.push(name),
                Some(_) => {}
            }
        }
        Err(match older.is_empty() && silent.is_empty() {
            true => NotEnabled::Soon(feature),
            false => NotEnabled::Behind { feature, older, silent },
        })
    }

    /// The newest format that every member speaks just now; `None` while one does not answer.
    pub fn common_format(&self) -> Option<Format> {
        self.member_formats().into_iter().map(|(_, format)| format).min().flatten()
    }

    /// Each member that is neither retired nor lost, and what it speaks if it answers.
    fn member_formats(&self) -> Vec<(String, Option<Format>)> {
        let Some(ledger) = self.ledger() else { return Vec::new() };
        let current = ledger
            .members
            .iter()
            .filter(|(id, _)| !ledger.is_retired(**id) && !ledger.is_lost(**id));
        let format_of = |brick| self.peer_of(brick)?.format();
        let mut formats: Vec<_> =
            current.map(|(&id, member)| (member.name.clone(), format_of(id))).collect();
        formats.sort_by(|a, b| name_order(&a.0).cmp(&name_order(&b.0)));
        formats
    }
}
