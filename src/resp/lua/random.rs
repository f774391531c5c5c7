//! `math.random` and `math.randomseed`. Lua's own share one generator across the process, so a
//! script that is run again, or in a simulation, would not make the same choices.

use std::cell::RefCell;
use std::rc::Rc;

use mlua::{Lua, Table};

use super::error::raise;

pub fn install(lua: &Lua, seed: u64) -> mlua::Result<()> {
    let generator = Rc::new(RefCell::new(fastrand::Rng::with_seed(seed)));
    let (math, reseeded) = (lua.globals().get::<Table>("math")?, generator.clone());
    let random = move |lua: &Lua, bounds: (Option<f64>, Option<f64>)| {
        let (range, last_argument) = match bounds {
            (None, _) => return Ok(generator.borrow_mut().f64()),
            (Some(high), None) => (1..=high as i64, 1),
            (Some(low), Some(high)) => (low as i64..=high as i64, 2),
        };
        if range.is_empty() {
            let why = format!("bad argument #{last_argument} to 'random' (interval is empty)");
            return raise(lua, &why);
        }
        Ok(generator.borrow_mut().i64(range) as f64)
    };
    let randomseed = move |_: &Lua, seed: f64| {
        reseeded.borrow_mut().seed(seed as i64 as u64);
        Ok(())
    };
    math.set("random", lua.create_function(random)?)?;
    math.set("randomseed", lua.create_function(randomseed)?)
}
