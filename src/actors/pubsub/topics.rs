//! A map from topics, which also finds those that a message belongs to.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::protocol::gateway::{Topic, TopicKind};
use crate::types::glob;

pub struct Topics<V>([BTreeMap<Bytes, V>; 3]);

impl<V> Topics<V> {
    pub fn get(&self, Topic(kind, name): &Topic) -> Option<&V> {
        self.0[*kind as usize].get(name)
    }

    pub fn of_kind(&self, kind: TopicKind) -> &BTreeMap<Bytes, V> {
        &self.0[kind as usize]
    }

    pub fn of_kind_mut(&mut self, kind: TopicKind) -> &mut BTreeMap<Bytes, V> {
        &mut self.0[kind as usize]
    }

    pub fn all(&self) -> impl Iterator<Item = Topic> {
        let kinds = [TopicKind::Channel, TopicKind::Pattern, TopicKind::Shard].into_iter();
        kinds.flat_map(|kind| self.of_kind(kind).keys().map(move |name| Topic(kind, name.clone())))
    }

    /// The value of `channel`, and then that of each pattern which matches it, with the pattern.
    pub fn matching(&self, channel: &Topic) -> impl Iterator<Item = (Option<&Bytes>, &V)> {
        let patterns = (channel.0 == TopicKind::Channel).then(|| self.of_kind(TopicKind::Pattern));
        let patterns = patterns.into_iter().flatten();
        let matched = patterns.filter(|(pattern, _)| glob::matches(pattern, &channel.1));
        let own = self.get(channel).map(|value| (None, value));
        own.into_iter().chain(matched.map(|(pattern, value)| (Some(pattern), value)))
    }
}

impl<V> Default for Topics<V> {
    fn default() -> Self {
        Topics(Default::default())
    }
}
