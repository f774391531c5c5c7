//! One run of a script, with no files, system, bytecode or way to outlast its limits.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use mlua::chunk::ChunkMode;
use mlua::{
    Function, HookTriggers, Lua, LuaOptions, LuaString, MultiValue, StdLib, Table, VmState,
};
use tokio::time::Instant;

use super::calls::Target;
use super::convert::{argument, from_lua, to_lua};
use super::error::{
    Error, Refused, check_memory, check_time, lacking, message, raise, root, script_line,
};
use super::{Invocation, json, loops, matching, random, sha1};
use crate::config::Limits;
use crate::protocol::Draft;
use crate::resp::wire::Value;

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

/// What a script finds in Redis and not here, by its library.
const LACKING_GLOBALS: [&str; 6] = ["bit", "struct", "cmsgpack", "load", "loadstring", "coroutine"];
const LACKING_FIELDS: [(&str, &str); 3] = [
    (
        "redis",
        "setresp set_repl acl_check_cmd debug breakpoint REDIS_VERSION REDIS_VERSION_NUM \
         REPL_ALL REPL_AOF REPL_NONE REPL_REPLICA REPL_SLAVE",
    ),
    (
        "cjson",
        "new encode_sparse_array encode_max_depth decode_max_depth encode_number_precision \
         encode_keep_buffer encode_invalid_numbers decode_invalid_numbers",
    ),
    ("string", "dump gfind"),
];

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

/// The draft as the script leaves it, and its reply, which may be an error. The script may take
/// `budget` bytes.
pub fn run(invocation: &Invocation, draft: Draft, budget: usize) -> Result<(Draft, Value), Error> {
    let limits = &invocation.runner.limits;
    let before = draft.clone();
    let random = fastrand::Rng::with_seed(invocation.seed);
    let (key, is_read_only) = (invocation.key().cloned(), invocation.is_read_only);
    let trial_bytes = Some(budget).filter(|&budget| budget < limits.script_memory.0);
    let target = Target { draft, key, is_read_only, trial_bytes, random, missed: None };
    let target = Rc::new(RefCell::new(target));
    let deadline = Instant::now() + limits.script_time;
    let reply = interpreter(StdLib::TABLE | StdLib::STRING | StdLib::MATH, budget)
        .and_then(|lua| execute(&lua, invocation, &target, deadline, budget));
    match reply {
        _ if Instant::now() >= deadline => Err(Error::TooSlow(limits.script_time)),
        Err(error) if matches!(root(&error), mlua::Error::MemoryError(_)) => {
            Err(Error::TooLarge(limits.script_memory))
        }
        Err(error) => Err(Error::Interpreter { message: message(&error) }),
        Ok(Ending::Unsupported(reply)) => Ok((before, reply)),
        Ok(Ending::Reply(reply)) => Ok((target.borrow().draft.clone(), reply)),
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
    globals.set("redis", redis_library(lua, target, deadline, budget)?)?;
    random::install(lua, target.borrow_mut().random.u64(..))?;
    globals.set("cjson", json::library(lua, deadline, budget)?)?;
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
        return from_lua(&result, budget, deadline).map(Ending::Reply);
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
    for (library, fields) in LACKING_FIELDS {
        let target = target.clone();
        let note = move |lua: &Lua, (_, wanted): (LuaValue, LuaValue)| {
            let is_it = |field: &&str| wanted.as_string().is_some_and(|wanted| wanted == field);
            if let Some(field) = fields.split(' ').find(is_it) {
                target.borrow_mut().missed = Some((format!("{library}.{field}"), script_line(lua)));
            }
            Ok(())
        };
        let metatable = lua.create_table_from([("__index", lua.create_function(note)?)])?;
        lua.globals().get::<Table>(library)?.set_metatable(Some(metatable))?;
    }
    Ok(())
}

fn redis_library(
    lua: &Lua,
    target: &Rc<RefCell<Target>>,
    deadline: Instant,
    budget: usize,
) -> mlua::Result<Table> {
    let redis = lua.create_table()?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let target = target.clone();
        let call = move |lua: &Lua, words: MultiValue| {
            check_time(deadline)?;
            let mut room = budget;
            let words: Option<Vec<Bytes>> =
                words.iter().map(|word| argument(word, &mut room)).collect::<mlua::Result<_>>()?;
            let reply = match words {
                Some(words) => target.borrow_mut().call(words),
                None => Err(Error::BadCall(
                    "Lua redis lib command arguments must be strings or integers",
                )),
            };
            match reply {
                Err(Error::TooLarge(_)) => Err(mlua::Error::MemoryError(String::new())),
                Err(error) if raises => Err(error.into()),
                reply => to_lua(lua, reply.unwrap_or_else(Value::error)),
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
        )
    };
    redis.set("error_reply", lua.create_function(error_reply)?)?;
    redis.set(
        "status_reply",
        lua.create_function(|lua, text: LuaString| lua.create_table_from([("ok", text)]))?,
    )?;
    redis.set("sha1hex", lua.create_function(|_, text: LuaString| Ok(sha1(&text.as_bytes())))?)?;
    redis.set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    redis.set("log", lua.create_function(|_, _: MultiValue| Ok(()))?)?;
    ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"]
        .iter()
        .zip(0..)
        .try_for_each(|(&name, level)| redis.set(name, level))?;
    Ok(redis)
}

/// Takes away what a script must not have, and makes its limits ones that it cannot catch.
fn confine(lua: &Lua, deadline: Instant, budget: usize) -> mlua::Result<()> {
    let (globals, string) = (lua.globals(), lua.globals().get::<Table>("string")?);
    REMOVED.iter().try_for_each(|&name| globals.set(name, mlua::Nil))?;
    ["dump", "gfind"].iter().try_for_each(|&name| string.set(name, mlua::Nil))?;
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
    let missing = |lua: &Lua, (_, name): (LuaValue, LuaValue)| -> mlua::Result<()> {
        let name = name.to_string()?;
        if LACKING_GLOBALS.contains(&name.as_str()) {
            return lacking(&name);
        }
        raise(lua, &format!("Script attempted to access nonexistent global variable '{name}'"))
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
