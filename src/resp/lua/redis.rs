//! The `redis` library.

use std::cell::RefCell;
use std::rc::Rc;

use bytes::Bytes;
use mlua::{Lua, LuaString, MultiValue, Table};
use tokio::time::Instant;

use super::arguments::define;
use super::calls::Target;
use super::convert::{argument, to_lua};
use super::error::{Error, check_time, lacking};
use crate::actors::scripts::digest_of;
use crate::resp::commands::server::REDIS_VERSION;
use crate::resp::wire::{Protocol, Value};

/// Every write goes to the log and to the replicas.
const REPL_ALL: i32 = 3;
const CONSTANTS: [(&str, i32); 9] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", REPL_ALL),
];

/// The words of a command, which may take `room` bytes.
fn words(values: &MultiValue, mut room: usize) -> mlua::Result<Result<Vec<Bytes>, Error>> {
    let words: Option<Vec<Bytes>> =
        values.iter().map(|word| argument(word, &mut room)).collect::<mlua::Result<_>>()?;
    Ok(words.ok_or(Error::BadCall("Lua redis lib command arguments must be strings or integers")))
}

pub fn library(
    lua: &Lua,
    target: &Rc<RefCell<Target>>,
    deadline: Instant,
    budget: usize,
) -> mlua::Result<Table> {
    let redis = lua.create_table()?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let target = target.clone();
        let call = move |lua: &Lua, values: MultiValue| {
            check_time(deadline)?;
            let reply = words(&values, budget)?.and_then(|words| target.borrow_mut().call(words));
            match reply {
                // No script can catch this error.
                Err(Error::TooLarge(_) | Error::Abandoned) => {
                    Err(mlua::Error::MemoryError(String::new()))
                }
                Err(error) if raises => Err(error.into()),
                reply => to_lua(lua, reply.unwrap_or_else(Value::error), target.borrow().protocol),
            }
        };
        redis.set(name, lua.create_function(call)?)?;
    }
    let error_reply = |lua: &Lua, text: LuaString| {
        let text = text.to_string_lossy();
        let text = text.strip_prefix('-').unwrap_or(&text);
        to_lua(
            lua,
            Value::Error(if text.contains(' ') { text.into() } else { format!("ERR {text}") }),
            Protocol::Resp2,
        )
    };
    redis.set("error_reply", lua.create_function(error_reply)?)?;
    redis.set(
        "status_reply",
        lua.create_function(|lua, text: LuaString| lua.create_table_from([("ok", text)]))?,
    )?;
    redis.set(
        "sha1hex",
        lua.create_function(|_, text: LuaString| Ok(digest_of(&text.as_bytes())))?,
    )?;
    redis.set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    redis.set("log", lua.create_function(|_, _: MultiValue| Ok(()))?)?;
    redis.set("breakpoint", lua.create_function(|_, ()| Ok(false))?)?;
    redis.set("debug", lua.create_function(|_, _: MultiValue| Ok(()))?)?;
    define(lua, &redis, "set_repl", |arguments| match arguments.number(0)? as i32 {
        REPL_ALL => Ok(()),
        _ => lacking("redis.set_repl to keep a write from a copy"),
    })?;
    let own = target.clone();
    define(lua, &redis, "setresp", move |arguments| {
        own.borrow_mut().protocol = match arguments.number(0).map(|version| version as i64) {
            _ if arguments.values.len() != 1 => {
                return Err(Error::BadCall("redis.setresp() requires one argument.").into());
            }
            Ok(2) => Protocol::Resp2,
            Ok(3) => Protocol::Resp3,
            _ => return Err(Error::BadCall("RESP version must be 2 or 3.").into()),
        };
        Ok(())
    })?;
    let own = target.clone();
    define(lua, &redis, "acl_check_cmd", move |arguments| {
        Ok(words(&arguments.values, budget)?.and_then(|words| own.borrow().may_call(words))?)
    })?;
    let version = REDIS_VERSION
        .split('.')
        .flat_map(str::parse::<i32>)
        .fold(0, |number, part| number << 8 | part);
    redis.set("REDIS_VERSION", REDIS_VERSION)?;
    CONSTANTS
        .into_iter()
        .chain([("REDIS_VERSION_NUM", version)])
        .try_for_each(|(name, value)| redis.set(name, value))?;
    Ok(redis)
}
