//! Replaces those of Lua's functions that can loop for far longer than their data is large, where
//! the script's time limit cannot reach them.

use mlua::{Function, Lua, MultiValue, Table, Value};

use super::convert::spend;
use super::error::{bad_argument, type_name};

/// Lua's own `insert` and `remove` may move up to so many elements.
const SHORT_MOVE: i64 = 64;
/// Their loop in Lua, which can be interrupted. A position or a length may be any 32-bit number,
/// however few elements the table has.
const SHIFT: &str =
    "local t, first, last, step = ... for i = first, last, step do t[i] = t[i + step] end";
/// `sort`'s own comparison, which is slow on long strings, as a function that can be interrupted.
const LESS: &str = "local a, b = ... return a < b";

/// A result may take up to `room` bytes.
pub fn install(lua: &Lua, room: usize) -> mlua::Result<()> {
    let (string, table): (Table, Table) =
        (lua.globals().get("string")?, lua.globals().get("table")?);
    string.set("rep", lua.create_function(move |lua, arguments| rep(lua, &arguments, room))?)?;
    for (name, replacement) in
        [("insert", insert as Replacement), ("remove", remove), ("sort", sort)]
    {
        let original: Function = table.get(name)?;
        let function = move |lua: &Lua, arguments: MultiValue| match arguments.front().cloned() {
            Some(Value::Table(table)) => replacement(lua, &table, arguments, &original),
            other => bad_argument(
                lua,
                name,
                0,
                &format!("table expected, got {}", type_name(other.as_ref())),
            ),
        };
        table.set(name, lua.create_function(function)?)?;
    }
    Ok(())
}

type Replacement = fn(&Lua, &Table, MultiValue, &Function) -> mlua::Result<MultiValue>;

/// An argument as Lua's own functions read an integer: cut to 32 bits.
fn integer(lua: &Lua, arguments: &MultiValue, index: usize) -> mlua::Result<Option<i64>> {
    let number = lua.coerce_number(arguments.get(index).cloned().unwrap_or_default())?;
    Ok(number.map(|number| i64::from(number as i64 as i32)))
}

fn rep(lua: &Lua, arguments: &MultiValue, mut room: usize) -> mlua::Result<Value> {
    let expected = |what, index| {
        let why = format!("{what} expected, got {}", type_name(arguments.get(index)));
        bad_argument(lua, "rep", index, &why)
    };
    let Some(text) = lua.coerce_string(arguments.front().cloned().unwrap_or_default())? else {
        return expected("string", 0);
    };
    let Some(count) = integer(lua, arguments, 1)? else { return expected("number", 1) };
    let (text, count) = (text.as_bytes(), count.max(0) as usize);
    spend(&mut room, text.len().saturating_mul(count))?;
    lua.create_string(text.repeat(count)).map(Value::String)
}

/// Gives each element from `first` through `last` the value of its neighbour in that direction.
fn shift(lua: &Lua, table: &Table, first: i64, last: i64) -> mlua::Result<()> {
    let metatable = table.metatable();
    table.set_metatable(None)?;
    let shifted = lua.load(SHIFT).call((table, first, last, (last - first).signum()));
    table.set_metatable(metatable).and(shifted)
}

fn insert(
    lua: &Lua,
    table: &Table,
    arguments: MultiValue,
    original: &Function,
) -> mlua::Result<MultiValue> {
    let end = table.raw_len() as i64 + 1;
    match integer(lua, &arguments, 1)? {
        Some(position) if arguments.len() == 3 && end - position > SHORT_MOVE => {
            shift(lua, table, end, position + 1)?;
            table.raw_set(position, &arguments[2]).map(|()| MultiValue::new())
        }
        _ => original.call(arguments),
    }
}

fn remove(
    lua: &Lua,
    table: &Table,
    arguments: MultiValue,
    original: &Function,
) -> mlua::Result<MultiValue> {
    let end = table.raw_len() as i64;
    match integer(lua, &arguments, 1)? {
        Some(position @ 1..) if end - position > SHORT_MOVE => {
            let removed: Value = table.raw_get(position)?;
            shift(lua, table, position, end - 1)?;
            table.raw_set(end, Value::Nil).map(|()| MultiValue::from_iter([removed]))
        }
        _ => original.call(arguments),
    }
}

fn sort(
    lua: &Lua,
    table: &Table,
    arguments: MultiValue,
    original: &Function,
) -> mlua::Result<MultiValue> {
    match arguments.get(1) {
        None | Some(Value::Nil) => original.call((table, lua.load(LESS).into_function()?)),
        Some(_) => original.call(arguments),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Describes a table after random inserts, removals and a sort.
    const DESCRIBE: &str = "
        local t, seen = setmetatable({}, {__index = function() return 'absent' end}), {}
        for i = 1, 200 do t[i] = i * 7 % 201 end
        for _, position in ipairs({...}) do
            if position % 2 == 0 then table.insert(t, math.min(position, #t + 1), position)
            else seen[#seen + 1] = tostring((table.remove(t, position))) end
        end
        local before = table.concat(t, ',') .. t[0] .. t[-3] .. t[900]
        table.sort(t)
        return before .. table.concat(seen, ',') .. table.concat(t, ',') .. ('ab'):rep(#seen - 3)";

    #[test]
    fn the_replacements_do_what_luas_own_functions_do() {
        let (theirs, ours, mut random) = (Lua::new(), Lua::new(), fastrand::Rng::with_seed(1));
        install(&ours, 1 << 20).unwrap();
        for _ in 0..200 {
            let positions: mlua::Variadic<i64> = (0..10).map(|_| random.i64(1..220)).collect();
            let [expected, got] = [&theirs, &ours]
                .map(|lua| lua.load(DESCRIBE).call::<String>(positions.clone()).unwrap());
            assert_eq!(got, expected, "{positions:?}");
        }
    }
}
