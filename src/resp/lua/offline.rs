//! For tests and the fuzzer: runs a script that has no keys at hand.

use std::sync::Arc;

use bytes::Bytes;

use super::outbox::Outbox;
use super::{Error, Scripts, Threading, sandbox};
use crate::config::Limits;
use crate::protocol::workspace::Workspace;
use crate::protocol::{ClusterTime, Table};
use crate::resp::commands::rights::Rights;
use crate::resp::commands::scripting::{Eval, Source};
use crate::resp::wire::Value;

pub fn run_script(source: Bytes, arguments: Vec<Bytes>, limits: &Limits) -> Result<Value, Error> {
    let scripts = Scripts::new(limits, usize::MAX, Threading::Inline, None);
    let eval = Eval {
        script: Source::Text(source),
        keys: vec![],
        arguments,
        seed: 0,
        is_read_only: false,
    };
    let keys = Workspace::new(None, ClusterTime { early_us: 0, late_us: 0 }, 0);
    let script = scripts.invocation(eval, Table::default(), Arc::new(Rights::of_default_user()))?;
    let budget = (limits.script_memory.0, limits.script_time);
    sandbox::run(&script, keys, budget, &Outbox::default()).map(|ran| ran.reply)
}
