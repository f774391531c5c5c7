//! What one Redis would answer to the workload's commands on one key. It shares no code with the
//! executor or with `types`.

use std::collections::BTreeSet;

use crate::resp::Value;

/// Adds its argument to a counter twice, in two calls.
pub const ADD_TWICE: &str =
    "redis.call('incrby', KEYS[1], ARGV[1]) return redis.call('incrby', KEYS[1], ARGV[1])";

pub type Words = Vec<String>;

/// Commands that take effect together: a single one, or a transaction.
#[derive(Clone, Debug)]
pub struct Call {
    pub id: usize,
    /// The call that came before it in a pipeline, and must take effect first.
    pub after: Option<usize>,
    /// The reply to a `GET` after `WATCH`, which must still be true.
    pub watched: Option<Value>,
    pub commands: Vec<Words>,
    /// One for each command; `None` if the outcome is unknown.
    pub replies: Option<Vec<Value>>,
}

impl Call {
    /// Whether the gateway makes a plain put of it.
    pub fn is_put(&self) -> bool {
        self.watched.is_none() && self.commands.iter().all(|words| words[0] == "SET")
    }
}

/// A key, of which the workload uses either the text or the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    text: Option<String>,
    fields: Vec<(String, String)>,
    /// The calls that have taken effect with a known outcome.
    done: BTreeSet<usize>,
}

fn bulk(text: Option<String>) -> Value {
    text.map_or(Value::Null, Value::text)
}

fn sum(old: Option<String>, step: &str) -> i64 {
    [old.as_deref().unwrap_or("0"), step].iter().flat_map(|text| text.parse::<i64>()).sum()
}

impl Key {
    fn field(&self, name: &str) -> Option<String> {
        self.fields.iter().find(|(field, _)| field == name).map(|(_, value)| value.clone())
    }

    /// Says whether the field is new.
    fn set_field(&mut self, name: &str, value: String) -> bool {
        let place = self.fields.iter().position(|(field, _)| field == name);
        match place {
            Some(place) => self.fields[place].1 = value,
            None => self.fields.push((name.into(), value)),
        }
        place.is_none()
    }

    fn add(&mut self, step: &str) -> Value {
        let sum = sum(self.text.take(), step);
        self.text = Some(sum.to_string());
        Value::Integer(sum)
    }

    fn run(&mut self, words: &[String]) -> Value {
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["GET", _] => bulk(self.text.clone()),
            ["STRLEN", _] => Value::count(self.text.as_ref().map_or(0, String::len)),
            ["SET", _, value] => {
                self.text = Some(value.into());
                Value::Status("OK".into())
            }
            ["SETNX", _, value] => {
                let is_absent = self.text.is_none();
                self.text.get_or_insert_with(|| value.into());
                Value::count(is_absent)
            }
            ["GETSET", _, value] => bulk(self.text.replace(value.into())),
            ["GETDEL", _] => bulk(self.text.take()),
            ["APPEND", _, suffix] => {
                let text = self.text.get_or_insert_default();
                text.push_str(suffix);
                Value::count(text.len())
            }
            ["DEL", _] => {
                let (text, fields) = (self.text.take(), std::mem::take(&mut self.fields));
                Value::count(text.is_some() || !fields.is_empty())
            }
            ["INCRBY", _, step] => self.add(step),
            ["EVAL", ADD_TWICE, "1", _, step] => {
                self.add(step);
                self.add(step)
            }
            ["HGET", _, field] => bulk(self.field(field)),
            ["HGETALL", _] => {
                let flat = self.fields.iter().cloned().flat_map(<[String; 2]>::from);
                Value::Array(flat.map(Value::text).collect())
            }
            ["HSET", _, field, value] => Value::count(self.set_field(field, value.into())),
            ["HDEL", _, name] => {
                Value::count(self.fields.extract_if(.., |(field, _)| field == name).count())
            }
            ["HINCRBY", _, field, step] => {
                let sum = sum(self.field(field), step);
                self.set_field(field, sum.to_string());
                Value::Integer(sum)
            }
            _ => Value::Error("the model lacks this command".into()),
        }
    }
}

impl porcupine_rs::Model for Key {
    type State = Key;
    type Op = Call;
    type Metadata = ();

    fn init() -> Key {
        Key::default()
    }

    /// A call with an unknown outcome never ends, so one that had no effect can be placed last.
    fn step(before: &Key, call: &Call) -> (bool, Key) {
        let mut key = before.clone();
        let replies: Vec<_> = call.commands.iter().map(|words| key.run(words)).collect();
        let Some(seen) = &call.replies else { return (true, key) };
        key.done.insert(call.id);
        let is_in_order = call.after.is_none_or(|earlier| before.done.contains(&earlier));
        // A key that was made, deleted and purged since `WATCH` counts as unchanged.
        let is_unchanged = before.text.is_none()
            || call.watched.as_ref().is_none_or(|watched| *watched == bulk(before.text.clone()));
        (replies == *seen && is_in_order && is_unchanged, key)
    }
}
