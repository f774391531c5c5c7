//! Scripts that must not outlast their time.

use std::time::Duration;

use super::*;

#[test]
fn no_library_call_runs_on_past_the_scripts_time() {
    let limits = Limits { script_time: Duration::from_millis(50), ..Limits::default() };
    let sparse = "local t = {1, 2, 3, 4, [5] = 1} for i = 0, 27 do t[5 * 2 ^ i] = 1 end";
    let long = "local s, t = ('\\0'):rep(4e6), {} for i = 1, 1e5 do t[i] = s end";
    // Each would take hours, so a test that ends has passed.
    for endless in [
        "for i = 1, 1e9 do string.rep('', 2 ^ 31 - 1) end".into(),
        "for i = 1, 1e9 do table.insert({}, -2 ^ 31 + 1, 1) end".into(),
        format!("{sparse} for i = 1, 1e9 do table.remove(t, 1) end"),
        format!("{sparse} for i = 1, 1e9 do table.foreachi(t, math.randomseed) end"),
        format!("{long} table.sort(t)"),
        format!("{long} table.sort(t, function(a, b) return a < b end)"),
        format!("{long} table.foreach(t, function() s:upper() end)"),
    ] {
        let ran = offline::run_script(endless.clone().into(), Vec::new(), &limits);
        assert!(matches!(ran, Err(Error::TooSlow(_))), "{endless}: {ran:?}");
    }
}
