//! `string.find`, `match`, `gmatch` and `gsub`, on a [`Matcher`] that keeps to the script's time.

use std::cell::Cell;
use std::ops::Range;

use mlua::{IntoLua, IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value as LuaValue};
use tokio::time::Instant;

use super::convert::spend;
use super::error::{bad_argument, lacking, raise, type_name};
use super::pattern::{Capture, Matcher, NO_SUCH_CAPTURE, Stop};

/// Bounds the matcher's recursion.
const MAX_PATTERN_BYTES: usize = 1 << 10;
const SPECIAL: &[u8] = b"^$*+?.([%-";

/// Replaces Lua's own four. A result may take up to `room` bytes.
pub fn install(lua: &Lua, deadline: Instant, room: usize) -> mlua::Result<()> {
    let string: Table = lua.globals().get("string")?;
    for name in ["find", "match", "gmatch", "gsub"] {
        let function = move |lua: &Lua, arguments: MultiValue| {
            let call = Call::new(lua, name, arguments, deadline, room)?;
            match name {
                "gmatch" => call.iterator(lua),
                "gsub" => call.substitute(lua),
                _ => call.find(lua),
            }
        };
        string.set(name, lua.create_function(function)?)?;
    }
    Ok(())
}

struct Call {
    name: &'static str,
    arguments: MultiValue,
    text: LuaString,
    pattern: LuaString,
    deadline: Instant,
    room: usize,
}

fn or_raise<T>(lua: &Lua, result: Result<T, Stop>) -> mlua::Result<T> {
    result.or_else(|why| raise(lua, why))
}

impl Call {
    fn new(
        lua: &Lua,
        name: &'static str,
        arguments: MultiValue,
        deadline: Instant,
        room: usize,
    ) -> mlua::Result<Call> {
        let string = |index| {
            let given = arguments.get(index);
            lua.coerce_string(given.cloned().unwrap_or_default())?.map_or_else(
                || {
                    bad_argument(
                        lua,
                        name,
                        index,
                        &format!("string expected, got {}", type_name(given)),
                    )
                },
                Ok,
            )
        };
        Ok(Call { text: string(0)?, pattern: string(1)?, name, arguments, deadline, room })
    }

    fn integer(&self, lua: &Lua, index: usize) -> mlua::Result<Option<i64>> {
        let Some(given) = self.arguments.get(index).filter(|given| !given.is_nil()) else {
            return Ok(None);
        };
        let why = || format!("number expected, got {}", type_name(Some(given)));
        match lua.coerce_number(given.clone())? {
            Some(number) => Ok(Some(number as i64)),
            None => bad_argument(lua, self.name, index, &why()),
        }
    }

    /// As in Lua 5.1, a pattern ends at a zero byte.
    fn pattern(&self) -> Vec<u8> {
        let bytes = self.pattern.as_bytes();
        bytes.iter().copied().take_while(|&byte| byte != 0).take(MAX_PATTERN_BYTES + 1).collect()
    }

    /// The pattern without its `^`, and whether it had one.
    fn anchored(&self) -> mlua::Result<(Vec<u8>, bool)> {
        let mut pattern = self.pattern();
        if pattern.len() > MAX_PATTERN_BYTES {
            return lacking("a pattern of over 1 KiB");
        }
        let is_anchored = self.name != "gmatch" && pattern.first() == Some(&b'^');
        pattern.drain(..usize::from(is_anchored));
        Ok((pattern, is_anchored))
    }

    fn value(&self, lua: &Lua, capture: Option<&Capture>) -> mlua::Result<LuaValue> {
        match capture {
            Some(Capture::Text(range)) => {
                lua.create_string(&self.text.as_bytes()[range.clone()])?.into_lua(lua)
            }
            Some(Capture::Position(at)) => (at + 1).into_lua(lua),
            Some(Capture::Open(_)) => raise(lua, "unfinished capture"),
            None => raise(lua, NO_SUCH_CAPTURE),
        }
    }

    fn values(&self, lua: &Lua, captures: &[Capture]) -> mlua::Result<MultiValue> {
        captures.iter().map(|capture| self.value(lua, Some(capture))).collect()
    }

    /// `find` or `match`.
    fn find(&self, lua: &Lua) -> mlua::Result<MultiValue> {
        let text = self.text.as_bytes();
        let start = match self.integer(lua, 2)?.unwrap_or(1) {
            from_end @ ..0 => text.len().saturating_sub(from_end.unsigned_abs() as usize),
            first => text.len().min((first as usize).saturating_sub(1)),
        };
        let needle = self.pattern.as_bytes();
        let is_plain = self.name == "find"
            && (self.arguments.get(3).is_some_and(is_true)
                || !needle
                    .iter()
                    .take_while(|&&byte| byte != 0)
                    .any(|byte| SPECIAL.contains(byte)));
        let mut matcher = Matcher::new(&text, self.deadline);
        let found = if is_plain {
            matcher.search_plain(&needle, start)
        } else {
            let (pattern, is_anchored) = self.anchored()?;
            matcher.search(&pattern, start..1 + if is_anchored { start } else { text.len() })
        };
        match or_raise(lua, found)? {
            None => LuaValue::Nil.into_lua_multi(lua),
            Some(found) if self.name == "match" => self.values(lua, or_whole(&mut matcher, &found)),
            Some(found) => (found.start + 1, found.end, self.values(lua, &matcher.captures)?)
                .into_lua_multi(lua),
        }
    }

    fn iterator(self, lua: &Lua) -> mlua::Result<MultiValue> {
        let ((pattern, _), start) = (self.anchored()?, Cell::new(0));
        let next = move |lua: &Lua, ()| {
            let text = self.text.as_bytes();
            let mut matcher = Matcher::new(&text, self.deadline);
            let Some(found) = or_raise(lua, matcher.search(&pattern, start.get()..text.len() + 1))?
            else {
                return Ok(MultiValue::new());
            };
            start.set(found.end + usize::from(found.is_empty()));
            self.values(lua, or_whole(&mut matcher, &found))
        };
        lua.create_function(next)?.into_lua_multi(lua)
    }

    fn substitute(&self, lua: &Lua) -> mlua::Result<MultiValue> {
        let (text, (pattern, is_anchored)) = (self.text.as_bytes(), self.anchored()?);
        let most = self.integer(lua, 3)?.unwrap_or(i64::MAX);
        let with = match self.arguments.get(2).cloned().unwrap_or_default() {
            with @ (LuaValue::Table(_) | LuaValue::Function(_)) => with,
            other => match lua.coerce_string(other)? {
                Some(template) => LuaValue::String(template),
                None => return bad_argument(lua, self.name, 2, "string/function/table expected"),
            },
        };
        let (mut result, mut room) = (Vec::new(), self.room);
        let mut add = |part: &[u8]| spend(&mut room, part.len()).map(|()| result.extend(part));
        let mut matcher = Matcher::new(&text, self.deadline);
        let (mut copied, mut start, mut count) = (0, 0, 0);
        let limit = 1 + if is_anchored { 0 } else { text.len() };
        while count < most
            && let Some(found) = or_raise(lua, matcher.search(&pattern, start..limit))?
        {
            add(&text[copied..found.start])?;
            let whole = &text[found.clone()];
            self.replace(lua, &with, whole, or_whole(&mut matcher, &found), &mut add)?;
            // The replacement's work counts too: `%1` may stand a million times for nothing.
            or_raise(lua, matcher.spend(with.as_string().map_or(1, |with| with.as_bytes().len())))?;
            (copied, start, count) =
                (found.end, found.end + usize::from(found.is_empty()), count + 1);
        }
        add(&text[copied..])?;
        (lua.create_string(result)?, count).into_lua_multi(lua)
    }

    fn replace(
        &self,
        lua: &Lua,
        with: &LuaValue,
        whole: &[u8],
        captures: &[Capture],
        add: &mut impl FnMut(&[u8]) -> mlua::Result<()>,
    ) -> mlua::Result<()> {
        let add_value = |value: LuaValue, add: &mut dyn FnMut(&[u8]) -> mlua::Result<()>| match lua
            .coerce_string(value.clone())?
        {
            Some(text) => add(&text.as_bytes()),
            None if is_true(&value) => {
                raise(lua, &format!("invalid replacement value (a {})", value.type_name()))
            }
            None => add(whole),
        };
        let template = match with {
            LuaValue::Table(table) => {
                return add_value(table.get(self.value(lua, captures.first())?)?, add);
            }
            LuaValue::Function(function) => {
                return add_value(function.call(self.values(lua, captures)?)?, add);
            }
            LuaValue::String(template) => template.as_bytes(),
            _ => return Ok(()),
        };
        let mut bytes = template.iter().copied();
        while let Some(byte) = bytes.next() {
            match (byte == b'%').then(|| bytes.next().unwrap_or(0)) {
                Some(b'0') => add(whole)?,
                Some(digit @ b'1'..=b'9') => {
                    add_value(self.value(lua, captures.get(usize::from(digit - b'1')))?, add)?;
                }
                escaped => add(&[escaped.unwrap_or(byte)])?,
            }
        }
        Ok(())
    }
}

fn is_true(value: &LuaValue) -> bool {
    !matches!(value, LuaValue::Nil | LuaValue::Boolean(false))
}

/// The captures of the match `found`; the whole of it if there are none.
fn or_whole<'a>(matcher: &'a mut Matcher<'_>, found: &Range<usize>) -> &'a [Capture] {
    if matcher.captures.is_empty() {
        matcher.captures.push(Capture::Text(found.clone()));
    }
    &matcher.captures
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use mlua::Function;

    use super::*;
    use crate::resp::lua::error::TIME_IS_UP;

    /// Describes all that the four functions make of a text and a pattern, errors too.
    const DESCRIBE: &str = r#"
        local text, pattern, number, template = ...
        local lines = {}
        local function show(ok, ...)
            local words = {}
            for i = 1, select('#', ...) do words[i] = tostring((select(i, ...))) end
            local line = table.concat(words, '|')
            lines[#lines + 1] = ok and line or 'error: ' .. reason(line)
        end
        show(pcall(string.find, text, pattern))
        show(pcall(string.find, text, pattern, number, number > 2))
        show(pcall(string.match, text, pattern, number))
        show(pcall(string.gsub, text, pattern, template))
        show(pcall(string.gsub, text, pattern, {a = 1, b = false, [1] = 'one', ['1'] = {}}, number))
        show(pcall(string.gsub, text, pattern, function(first, second) return second end))
        show(pcall(function() for a, b in string.gmatch(text, pattern) do show(true, a, b) end end))
        return table.concat(lines, '\n')
    "#;

    fn describer(lua: &Lua) -> Function {
        let reason = |_: &Lua, error: String| {
            Ok(error.lines().next().unwrap().rsplit(": ").next().unwrap().to_owned())
        };
        lua.globals().set("reason", lua.create_function(reason).unwrap()).unwrap();
        lua.load(DESCRIBE).into_function().unwrap()
    }

    #[test]
    fn random_patterns_do_what_they_do_in_luas_own_library() {
        let (theirs, ours) = (Lua::new(), Lua::new());
        install(&ours, Instant::now() + Duration::from_secs(3600), 1 << 20).unwrap();
        let (describers, mut random) =
            ([&theirs, &ours].map(describer), fastrand::Rng::with_seed(1));
        let mut found = 0;
        for _ in 0..6000 {
            let mut draw = |parts: &str, most: usize| -> String {
                let parts: Vec<_> = parts.split('~').collect();
                (0..random.usize(..=most)).map(|_| parts[random.usize(..parts.len())]).collect()
            };
            let text = draw("a~a~b~1~ ~(~)~-~]~A~\0~\x0b~^", 8);
            let pattern = draw(
                "a~b~.~.~*~+~-~?~(~)~(.)~(a*)~()~[~]~[^a]~[a-c1]~[%d-]~^~$~%~%a~%S~%s~%p~%z~%U~%1~%2~%b()~%b~%f[%w]~%f~\0",
                5,
            );
            let (template, number) = (draw("x~%0~%1~%2~%%~%", 3), random.i32(-4..6));
            let [expected, got] = describers.each_ref().map(|describe| {
                describe.call::<String>((&*text, &*pattern, number, &*template)).unwrap()
            });
            assert_eq!(got, expected, "{text:?} {pattern:?} {number} {template:?}");
            found += usize::from(got.starts_with(char::is_numeric));
        }
        assert!(found > 1000, "{found}");
    }

    #[test]
    fn a_runaway_match_ends_at_the_deadline() {
        let lua = Lua::new();
        install(&lua, Instant::now(), 1 << 30).unwrap();
        for call in [
            "string.find(string.rep('a', 100), string.rep('a*', 30) .. 'b')",
            "string.find(string.rep('a', 1e7), string.rep('a', 5e6) .. 'b', 1, true)",
            "string.gsub(string.rep('(', 1e7), '%b()', '')",
            "string.gsub(string.rep('a', 1e6), '', string.rep('%0', 1e6))",
            "string.gmatch(string.rep('a', 1e6), '.-.-.-b')()",
        ] {
            assert!(lua.load(call).exec().unwrap_err().to_string().contains(TIME_IS_UP), "{call}");
        }
    }
}
