//! The arguments of a library function, read and refused as Lua's own functions do.

use mlua::{IntoLuaMulti, Lua, LuaString, MultiValue, Table, Value};

use super::error::{bad_argument, type_name};

/// A little fewer than Lua's stack holds.
pub const MAX_RESULTS: usize = 7900;

pub struct Arguments<'a> {
    pub lua: &'a Lua,
    function: &'static str,
    pub values: MultiValue,
}

/// Adds the function `name` to `library`.
pub fn define<R: IntoLuaMulti>(
    lua: &Lua,
    library: &Table,
    name: &'static str,
    body: impl Fn(&Arguments) -> mlua::Result<R> + 'static,
) -> mlua::Result<()> {
    library.raw_set(
        name,
        lua.create_function(move |lua, values| body(&Arguments { lua, function: name, values }))?,
    )
}

/// Indexes count from 0.
impl Arguments<'_> {
    /// For a function that in Redis takes its first missing argument for nil.
    pub fn and_nil(&self) -> Self {
        Arguments { values: self.values.iter().cloned().chain([Value::Nil]).collect(), ..*self }
    }

    pub fn refuse<T>(&self, index: usize, why: &str) -> mlua::Result<T> {
        bad_argument(self.lua, self.function, index, why)
    }

    fn expected<T>(&self, index: usize, what: &str) -> mlua::Result<T> {
        self.refuse(index, &format!("{what} expected, got {}", type_name(self.values.get(index))))
    }

    pub fn get(&self, index: usize) -> Value {
        self.values.get(index).cloned().unwrap_or_default()
    }

    pub fn number(&self, index: usize) -> mlua::Result<f64> {
        self.lua.coerce_number(self.get(index))?.map_or_else(|| self.expected(index, "number"), Ok)
    }

    /// `None` for a missing one, or nil.
    pub fn optional_integer(&self, index: usize) -> mlua::Result<Option<i64>> {
        (!self.get(index).is_nil())
            .then(|| self.number(index).map(|number| number as i64))
            .transpose()
    }

    pub fn string(&self, index: usize) -> mlua::Result<LuaString> {
        self.lua.coerce_string(self.get(index))?.map_or_else(|| self.expected(index, "string"), Ok)
    }
}
