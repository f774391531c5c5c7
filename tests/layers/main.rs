//! Keeps the source in its layers, and free of import cycles.

#![allow(clippy::unwrap_used, reason = "a test fails by a panic")]

mod source;

use std::collections::{BTreeMap, BTreeSet};

use source::Graph;

/// A module may use only those of the rows above its own. `docs/architecture.md` has the same table.
const ROWS: &[&[&str]] = &[
    &["protocol", "os"],
    &["types", "storage", "detect", "security", "config"],
    &["bridge", "rdb"],
    &["actors/host", "actors/supervision"],
    &["actors/brick", "actors/beacon"],
    &["actors/dlib", "actors/replica", "actors/events", "actors/orders"],
    &["actors/launcher"],
    &[
        "actors/restart",
        "actors/detector",
        "actors/repartitioner",
        "actors/repair",
        "actors/membership",
        "actors/planner",
        "actors/roster",
        "actors/pubsub",
        "actors/scripts",
        "actors/steward",
        "client",
    ],
    &["actors/node"],
    &["resp/wire"],
    &["resp/remote", "resp/commands"],
    &["resp/lua"],
    &["resp/exec"],
    &["resp/server"],
    &["http", "transfer", "bench"],
    &["cluster", "sim", "fuzz"],
    &["cli"],
];

/// These only list their modules.
const LISTS: [&str; 3] = ["", "actors", "resp"];

fn is_within(module: &str, outer: &str) -> bool {
    outer.is_empty()
        || module.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The row of `module`, and the entry there that it is a part of.
fn place(module: &str) -> Option<(usize, &'static str)> {
    let entry = |row: &&[&'static str]| row.iter().copied().find(|entry| is_within(module, entry));
    ROWS.iter().enumerate().find_map(|(index, row)| Some((index, entry(row)?)))
}

fn wrong_edges(graph: &Graph) -> Vec<String> {
    let mut wrong = Vec::new();
    for (module, used) in graph.iter().filter(|(module, _)| !LISTS.contains(&module.as_str())) {
        let Some((row, entry)) = place(module) else {
            wrong.push(format!("{module} is in no layer"));
            continue;
        };
        let is_allowed = |used: &&String| {
            place(used).is_some_and(|(theirs, other)| theirs < row || other == entry)
        };
        wrong.extend(
            used.iter()
                .filter(|used| !is_allowed(used))
                .map(|used| format!("{module} uses {used}")),
        );
    }
    wrong
}

/// Each set of modules that all reach one another. A module may use what its own parent defines.
fn cycles(graph: &Graph) -> BTreeSet<Vec<&str>> {
    let reach = |start: &str| {
        let (mut reached, mut due) = (BTreeSet::new(), vec![start]);
        while let Some(module) = due.pop() {
            let used =
                graph[module].iter().map(String::as_str).filter(|used| !is_within(module, used));
            due.extend(used.filter(|&used| reached.insert(used)).collect::<Vec<_>>());
        }
        reached
    };
    let reaches: BTreeMap<_, _> =
        graph.keys().map(|module| (module.as_str(), reach(module))).collect();
    let mut sets = BTreeSet::new();
    for (module, reached) in &reaches {
        sets.insert(
            reached.iter().copied().filter(|other| reaches[other].contains(module)).collect(),
        );
    }
    sets.remove(&Vec::new());
    sets
}

/// The project's graph, with a line added to each of some modules.
fn graph_with(planted: &[(&str, &str)]) -> Graph {
    let mut files = source::read(&std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    for (module, line) in planted {
        files.get_mut(*module).unwrap().push_str(line);
    }
    source::graph(&files)
}

#[test]
fn each_module_uses_only_the_layers_above_it() {
    assert_eq!(wrong_edges(&graph_with(&[])), [""; 0]);
}

#[test]
fn no_modules_import_one_another() {
    assert_eq!(cycles(&graph_with(&[])), BTreeSet::new());
}

#[test]
fn a_planted_edge_is_caught_however_it_is_written() {
    for (module, line, used) in [
        ("protocol/key", "use crate::storage::Storage;", "storage"),
        ("config/size", "use crate::{Bytes, Client as Handle};", "client"),
        ("actors/detector", "use super::restart::Suspect;", "actors/restart/messages"),
        ("bridge/pipe", "fn f() { g('\"', \"//\"); crate::cli::main() }", "cli"),
    ] {
        let wrong = wrong_edges(&graph_with(&[(module, line)]));
        assert!(wrong.contains(&format!("{module} uses {used}")), "{line}: {wrong:?}");
    }
    let harmless =
        "// crate::cli\nconst A: &str = \"crate::cli\";\n#[cfg(test)]\nuse crate::cli::main;";
    assert_eq!(wrong_edges(&graph_with(&[("protocol/key", harmless)])), [""; 0]);
}

#[test]
fn a_planted_cycle_is_caught_through_a_re_export() {
    let graph = graph_with(&[("protocol/version", "use super::Record;")]);
    assert_eq!(cycles(&graph), [vec!["protocol/record", "protocol/version"]].into());
}
