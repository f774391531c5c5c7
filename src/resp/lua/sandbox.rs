//! One run of a script, with no files, system, bytecode or way to outlast its limits.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mlua::chunk::ChunkMode;
use mlua::{
    Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, StdLib, Table, VmState,
};
use tokio::time::Instant;

use super::calls::Target;
use super::convert::from_lua;
use super::error::{
    Error, Refused, check_memory, check_time, lacking, message, raise, root, script_line,
};
use super::outbox::Outbox;
use super::{Invocation, bits, json, loops, matching, msgpack, random, redis, structs};
use crate::config::{Limits, Size};
use crate::protocol::workspace::Workspace;
use crate::resp::wire::{Protocol, Value};

type LuaValue = mlua::Value;

/// The clock is read at each call, and between calls so often that the instructions in between, each
/// of which may compare or copy a string as large as the script's memory, go through at most this much.
const BYTES_BETWEEN_HOOKS: usize = 512 << 20;
/// These load code, touch the host, or run code where the time limit cannot reach it.
const REMOVED: [&str; 11] = [
    "dofile",
    "loadfile",
    "load",
    "loadstring",
    "print",
    "newproxy",
    "coroutine",
    "getfenv",
    "setfenv",
    "module",
    "require",
];

/// What a script finds in Redis and not here.
const LACKING_GLOBALS: [&str; 3] = ["load", "loadstring", "coroutine"];
const LACKING_IN_STRING: [&str; 2] = ["dump", "gfind"];

fn interpreter(libraries: StdLib, budget: usize) -> mlua::Result<Lua> {
    let lua = Lua::new_with(libraries, LuaOptions::new())?;
    lua.set_memory_limit(budget)?;
    Ok(lua)
}

fn compile(lua: &Lua, source: &[u8]) -> mlua::Result<Function> {
    lua.load(source).set_name("@user_script").set_mode(ChunkMode::Text).into_function()
}

pub fn check_syntax(source: &[u8], limits: &Limits) -> Result<(), Error> {
    let compiled = interpreter(StdLib::NONE, limits.script_memory.0)
        .and_then(|lua| compile(&lua, source).map(drop));
    compiled.map_err(|error| Error::Syntax { message: message(&error) })
}

/// A script that lacks a key goes on for so many calls, in which it may show which others it needs.
const GUESSES: usize = 8192;

/// What a script leaves.
pub struct Ran {
    pub keys: Workspace,
    /// May be an error.
    pub reply: Value,
    pub outbox: Outbox,
}

/// The script may take `budget` bytes, as many for its messages, and as many for the values that it
/// writes. It is told the receivers that are `known`.
pub fn run(
    invocation: &Invocation,
    keys: Workspace,
    (budget, time): (usize, Duration),
    known: &Outbox,
) -> Result<Ran, Error> {
    let limits = &invocation.runner.limits;
    let trial_bytes = Some(budget).filter(|&budget| budget < limits.script_memory.0);
    let target = Rc::new(RefCell::new(Target {
        guesses: if keys.has_overlay() { GUESSES } else { 0 },
        keys,
        table: invocation.table,
        written_bytes: 0,
        max_written: Size(trial_bytes.unwrap_or(budget.max(limits.transaction_bytes.0))),
        max_keys: limits.transaction_keys,
        is_read_only: invocation.is_read_only,
        rights: invocation.rights.clone(),
        lister: invocation.lister.clone(),
        outbox: known.for_next_run(budget),
        protocol: Protocol::Resp2,
        trial_bytes,
        random: fastrand::Rng::with_seed(invocation.seed),
        missed: None,
    }));
    let deadline = Instant::now() + time;
    let reply = interpreter(StdLib::TABLE | StdLib::STRING | StdLib::MATH, budget)
        .and_then(|lua| execute(&lua, invocation, &target, deadline, budget));
    let target = &mut *target.borrow_mut();
    let mut keys = Arc::unwrap_or_clone(target.keys.freeze());
    match reply {
        _ if !keys.is_complete() || keys.count() > target.max_keys => {
            Ok(Ran { keys, reply: Value::error(Error::Abandoned), outbox: Outbox::default() })
        }
        _ if Instant::now() >= deadline => Err(Error::TooSlow(limits.script_time)),
        Err(error) if matches!(root(&error), mlua::Error::MemoryError(_)) => {
            Err(Error::TooLarge(limits.script_memory))
        }
        Err(error) => Err(Error::Interpreter { message: message(&error) }),
        Ok(Ending::Unsupported(reply)) => {
            keys.undo();
            Ok(Ran { keys, reply, outbox: Outbox::default() })
        }
        Ok(Ending::Reply(reply)) => {
            Ok(Ran { keys, reply, outbox: std::mem::take(&mut target.outbox) })
        }
    }
}

enum Ending {
    Reply(Value),
    /// The script has failed at something that DStore lacks.
    Unsupported(Value),
}

fn execute(
    lua: &Lua,
    invocation: &Invocation,
    target: &Rc<RefCell<Target>>,
    deadline: Instant,
    budget: usize,
) -> mlua::Result<Ending> {
    let globals = lua.globals();
    let (script, xpcall) =
        (compile(lua, &invocation.script.code)?, globals.get::<Function>("xpcall")?);
    let list = |items: &[Bytes]| {
        let table = lua.create_table()?;
        items.iter().try_for_each(|item| table.raw_push(lua.create_string(item)?)).map(|()| table)
    };
    globals.set("KEYS", list(&invocation.keys)?)?;
    globals.set("ARGV", list(&invocation.arguments)?)?;
    globals.set("redis", redis::library(lua, target, deadline, budget)?)?;
    random::install(lua, target.borrow_mut().random.u64(..))?;
    matching::install(lua, deadline, budget)?;
    loops::install(lua, budget)?;
    note_what_is_missed(lua, target)?;
    confine(lua, deadline, budget)?;

    let line = Rc::new(Cell::new(None));
    let noted = line.clone();
    let note_line = lua.create_function(move |lua, error: LuaValue| {
        noted.set(script_line(lua));
        Ok(error)
    })?;
    let (succeeded, result): (bool, LuaValue) = xpcall.call((script, note_line))?;
    if succeeded {
        return from_lua(&result, target.borrow().protocol, budget, deadline).map(Ending::Reply);
    }
    check_memory(&result)?;
    let refused = result.as_error().and_then(|error| root(error).downcast_ref::<Refused>());
    let missed = target.borrow_mut().missed.take().filter(|(_, at)| *at == line.get());
    if let (None, Some((name, _))) = (refused, missed) {
        return Ok(Ending::Unsupported(Value::error(Error::Lacking { name })));
    }
    let text = match &result {
        LuaValue::Error(error) if refused.is_some() => message(error),
        LuaValue::Error(error) => format!("ERR {}", message(error)),
        LuaValue::Table(table) => table
            .raw_get::<Option<LuaString>>("err")?
            .map_or("ERR unknown error".into(), |text| text.to_string_lossy()),
        other => format!("ERR {}", other.to_string()?),
    };
    let place = line
        .get()
        .map(|line| format!(" script: {}, on @user_script:{line}.", invocation.script.digest));
    let reply = Value::Error(text + place.as_deref().unwrap_or_default());
    let is_unsupported = refused.is_some_and(|refused| refused.is_unsupported);
    Ok(if is_unsupported { Ending::Unsupported(reply) } else { Ending::Reply(reply) })
}

/// A field that DStore lacks is nil, so that a script can test for it. If the script fails on the
/// line where it has read one, that is given as the cause.
fn note_what_is_missed(lua: &Lua, target: &Rc<RefCell<Target>>) -> mlua::Result<()> {
    let target = target.clone();
    let note = move |lua: &Lua, (_, wanted): (LuaValue, LuaValue)| {
        let is_it = |field: &&str| wanted.as_string().is_some_and(|wanted| wanted == field);
        if let Some(field) = LACKING_IN_STRING.into_iter().find(is_it) {
            target.borrow_mut().missed = Some((format!("string.{field}"), script_line(lua)));
        }
        Ok(())
    };
    let metatable = lua.create_table_from([("__index", lua.create_function(note)?)])?;
    lua.globals().get::<Table>("string")?.set_metatable(Some(metatable))
}

/// Takes away what a script must not have, and makes its limits ones that it cannot catch.
fn confine(lua: &Lua, deadline: Instant, budget: usize) -> mlua::Result<()> {
    let (globals, string) = (lua.globals(), lua.globals().get::<Table>("string")?);
    REMOVED.iter().try_for_each(|&name| globals.set(name, mlua::Nil))?;
    LACKING_IN_STRING.iter().try_for_each(|&name| string.set(name, mlua::Nil))?;
    let original: Function = globals.get("pcall")?;
    let pcall = lua.create_function(move |lua, arguments: MultiValue| {
        let mut results: MultiValue = original.call(arguments)?;
        check_time(deadline)?;
        if let (Some(LuaValue::Boolean(false)), Some(error)) = (results.front(), results.get(1)) {
            check_memory(error)?;
        }
        if let Some(LuaValue::Error(error)) = results.get(1) {
            results[1] = LuaValue::String(lua.create_string(message(error))?);
        }
        Ok(results)
    })?;
    globals.set("pcall", &pcall)?;
    // Lua's own runs the handler where no hook can interrupt it.
    let xpcall = move |_: &Lua, (function, handler): (LuaValue, Function)| {
        let mut results: MultiValue = pcall.call(function)?;
        if let (Some(LuaValue::Boolean(false)), Some(error)) = (results.front(), results.get(1)) {
            results[1] = handler.call(error)?;
        }
        Ok(results)
    };
    globals.set("xpcall", lua.create_function(xpcall)?)?;
    // Few scripts use these libraries, so each is made when it is first looked for.
    let missing = move |lua: &Lua, (globals, name): (Table, LuaValue)| {
        let library = match name.to_string()?.as_str() {
            "bit" => bits::library(lua)?,
            "cjson" => json::library(lua, deadline, budget)?,
            "cmsgpack" => msgpack::library(lua, deadline, budget)?,
            "struct" => structs::library(lua, budget)?,
            name if LACKING_GLOBALS.contains(&name) => return lacking(name),
            name => {
                return raise(
                    lua,
                    &format!("Script attempted to access nonexistent global variable '{name}'"),
                );
            }
        };
        globals.raw_set(name, &library).map(|()| library)
    };
    let readonly = |lua: &Lua, _: MultiValue| -> mlua::Result<()> {
        raise(lua, "Attempt to modify a readonly table")
    };
    let guards = [
        ("__index", lua.create_function(missing)?),
        ("__newindex", lua.create_function(readonly)?),
    ];
    globals.set_metatable(Some(lua.create_table_from(guards)?))?;
    let instructions = (BYTES_BETWEEN_HOOKS / budget.max(1)).clamp(16, 1000) as u32;
    let triggers = HookTriggers::new().on_calls().every_nth_instruction(instructions);
    lua.set_global_hook(triggers, move |_, _| check_time(deadline).map(|()| VmState::Continue))
}
