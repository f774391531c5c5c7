//! The `cjson` library, and its settings. Those last for one run of a script.

mod decode;
mod encode;

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{IntoLua, Lua, MultiValue, Table, Value};
use tokio::time::Instant;

use super::arguments::{Arguments, define};

/// The value of a switch is its place among these. Only one takes the third.
const SWITCH: [&str; 3] = ["off", "on", "null"];
const ANY_DEPTH: RangeInclusive<i64> = 1..=i32::MAX as i64;
const ANY_COUNT: RangeInclusive<i64> = 0..=i32::MAX as i64;

#[derive(Clone, Copy)]
struct Settings {
    /// An array is sparse if it is longer than `sparse_length`, and than `sparse_ratio` times its
    /// elements. It is then written as an object, or refused.
    converts_sparse: i64,
    sparse_ratio: i64,
    sparse_length: i64,
    encode_depth: i64,
    decode_depth: i64,
    digits: i64,
    keeps_buffer: i64,
    encodes_invalid: i64,
    decodes_invalid: i64,
}

const USUAL: Settings = Settings {
    converts_sparse: 0,
    sparse_ratio: 2,
    sparse_length: 10,
    encode_depth: 1000,
    decode_depth: 1000,
    digits: 14,
    keeps_buffer: 1,
    encodes_invalid: 0,
    decodes_invalid: 1,
};

/// What an argument of a function for settings may be.
enum Choice {
    Switch(usize),
    Number(RangeInclusive<i64>),
}

type Setting = (fn(&mut Settings) -> &mut i64, Choice);

const FUNCTIONS: [(&str, &[Setting]); 7] = [
    (
        "encode_sparse_array",
        &[
            (|all| &mut all.converts_sparse, Choice::Switch(2)),
            (|all| &mut all.sparse_ratio, Choice::Number(ANY_COUNT)),
            (|all| &mut all.sparse_length, Choice::Number(ANY_COUNT)),
        ],
    ),
    ("encode_max_depth", &[(|all| &mut all.encode_depth, Choice::Number(ANY_DEPTH))]),
    ("decode_max_depth", &[(|all| &mut all.decode_depth, Choice::Number(ANY_DEPTH))]),
    ("encode_number_precision", &[(|all| &mut all.digits, Choice::Number(1..=14))]),
    ("encode_keep_buffer", &[(|all| &mut all.keeps_buffer, Choice::Switch(2))]),
    ("encode_invalid_numbers", &[(|all| &mut all.encodes_invalid, Choice::Switch(3))]),
    ("decode_invalid_numbers", &[(|all| &mut all.decodes_invalid, Choice::Switch(2))]),
];

impl Choice {
    fn read(&self, arguments: &Arguments, index: usize) -> mlua::Result<i64> {
        match (self, arguments.get(index)) {
            (Choice::Switch(_), Value::Boolean(truth)) => Ok(truth.into()),
            (Choice::Switch(count), _) => {
                let word = arguments.string(index)?.to_string_lossy();
                let place = SWITCH[..*count].iter().position(|known| *known == word);
                place.map_or_else(
                    || arguments.refuse(index, &format!("invalid option '{word}'")),
                    |place| Ok(place as i64),
                )
            }
            (Choice::Number(range), _) => match arguments.number(index)? as i64 {
                number if range.contains(&number) => Ok(number),
                _ => arguments.refuse(
                    0,
                    &format!("expected integer between {} and {}", range.start(), range.end()),
                ),
            },
        }
    }

    fn show(&self, lua: &Lua, value: i64) -> mlua::Result<Value> {
        match (self, value) {
            (Choice::Switch(_), 0 | 1) => Ok(Value::Boolean(value == 1)),
            (Choice::Switch(_), _) => SWITCH[2].into_lua(lua),
            (Choice::Number(_), _) => Ok(Value::Number(value as f64)),
        }
    }
}

/// Sets those of `wanted` that have an argument, and returns them all.
fn configure(
    arguments: &Arguments,
    wanted: &[Setting],
    settings: &RefCell<Settings>,
) -> mlua::Result<MultiValue> {
    if arguments.values.len() > wanted.len() {
        return arguments.refuse(wanted.len(), "found too many arguments");
    }
    let one = |(index, (field, choice)): (usize, &Setting)| {
        if !arguments.get(index).is_nil() {
            *field(&mut settings.borrow_mut()) = choice.read(arguments, index)?;
        }
        let value = *field(&mut settings.borrow_mut());
        choice.show(arguments.lua, value)
    };
    wanted.iter().enumerate().map(one).collect()
}

fn check_one(arguments: &Arguments) -> mlua::Result<()> {
    if arguments.values.len() == 1 { Ok(()) } else { arguments.refuse(0, "expected 1 argument") }
}

/// A text may take up to `room` bytes.
pub fn library(lua: &Lua, deadline: Instant, room: usize) -> mlua::Result<Table> {
    let (library, settings) = (lua.create_table()?, Rc::new(RefCell::new(USUAL)));
    for (name, wanted) in FUNCTIONS {
        let settings = settings.clone();
        define(lua, &library, name, move |arguments| configure(arguments, wanted, &settings))?;
    }
    let for_encoding = settings.clone();
    define(lua, &library, "encode", move |arguments| {
        let settings = check_one(arguments).map(|()| *for_encoding.borrow())?;
        encode::encode(arguments.lua, &arguments.get(0), settings, deadline, room)
    })?;
    define(lua, &library, "decode", move |arguments| {
        let settings = check_one(arguments).map(|()| *settings.borrow())?;
        decode::decode(arguments.lua, &arguments.string(0)?.as_bytes(), settings, deadline)
    })?;
    define(lua, &library, "new", move |arguments| self::library(arguments.lua, deadline, room))?;
    library.set("null", Value::NULL)?;
    library.set("_NAME", "cjson")?;
    library.set("_VERSION", "2.1.0")?;
    Ok(library)
}
