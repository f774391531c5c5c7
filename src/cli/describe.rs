//! A key of any type as JSON.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde_json::{Value, json};

use crate::protocol::Kind;
use crate::types::stream::Part;
use crate::types::tree::Item;
use crate::types::{Error, hash, members, name_of, set, sorted_set};

fn text(bytes: &[u8]) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => json!(text),
        Err(_) => {
            json!({"hex": bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>()})
        }
    }
}

/// A string or a flat hash is its `value`, and any other key its primary `items`.
pub fn describe(
    (kind, expires_at_ms): (Kind, Option<u64>),
    value: Bytes,
    items: Vec<Item>,
    now_ms: u64,
) -> Result<Value, Error> {
    let mut field_ttls = Vec::new();
    let pair = |(field, value): hash::Pair| json!([text(&field), text(&value)]);
    let value = match kind {
        Kind::Tombstone => Value::Null,
        Kind::String => text(&value),
        Kind::Hash => hash::pairs(value).map(pair).collect(),
        Kind::HashTree | Kind::ExpiringHash => {
            let mut pairs = Vec::new();
            for item in items {
                let (name, field) = hash::field_of(item)?;
                match field.expires_at_ms {
                    Some(at) if at <= now_ms => continue,
                    Some(at) => field_ttls.push(json!([text(&name), at - now_ms])),
                    None => {}
                }
                pairs.push(pair((name, field.value)));
            }
            pairs.into()
        }
        Kind::List => items.iter().map(|(_, element)| text(element)).collect(),
        Kind::Set => {
            let all = items.into_iter().map(|item| members::named(item).0).collect();
            set::listed(all).iter().map(|member| text(member)).collect()
        }
        Kind::SortedSet => by_score(items)?,
        Kind::Stream => stream(items)?,
    };
    let ttl_ms = expires_at_ms.map(|at| at.saturating_sub(now_ms));
    let mut described = json!({"type": name_of(kind), "value": value, "ttl_ms": ttl_ms});
    if !field_ttls.is_empty() {
        described["field_ttls_ms"] = field_ttls.into();
    }
    Ok(described)
}

/// JSON has no infinite numbers, so those are text.
fn by_score(items: Vec<Item>) -> Result<Value, Error> {
    let mut all = items.into_iter().map(sorted_set::scored).collect::<Result<Vec<_>, _>>()?;
    all.sort_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0.cmp(&b.0)));
    let score =
        |score: f64| if score.is_finite() { json!(score) } else { json!(score.to_string()) };
    Ok(all.into_iter().map(|(member, own)| json!([text(&member), score(own)])).collect())
}

fn stream(items: Vec<Item>) -> Result<Value, Error> {
    let (mut last_id, mut entries, mut groups) = (None, Vec::new(), BTreeMap::<_, Value>::new());
    for item in items {
        let mut add = |group: Bytes, list: &str, value| {
            let list = groups.get_mut(&group).and_then(|group| group[list].as_array_mut());
            list.into_iter().zip([value]).for_each(|(list, value)| list.push(value));
        };
        match Part::of(item)? {
            Some(Part::Facts(facts)) => last_id = Some(facts.last_id.to_string()),
            Some(Part::Group(group)) => {
                let shown = json!({"name": text(&group.name), "consumers": [], "pending": [],
                    "last_delivered_id": group.last_delivered.to_string()});
                groups.insert(group.name, shown);
            }
            Some(Part::Consumer(group, consumer)) => add(group, "consumers", text(&consumer.name)),
            Some(Part::Pending(group, pending)) => {
                add(group, "pending", json!([pending.id.to_string(), text(&pending.consumer)]))
            }
            Some(Part::Entry(entry)) => {
                let pair = |pair: &[Bytes]| pair.iter().map(|word| text(word)).collect::<Value>();
                let pairs: Value = entry.words.chunks(2).map(pair).collect();
                entries.push(json!([entry.id.to_string(), pairs]));
            }
            None => {}
        }
    }
    Ok(
        json!({"entries": entries, "groups": Vec::from_iter(groups.into_values()), "last_id": last_id}),
    )
}
