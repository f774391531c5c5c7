//! Finds which modules each module names, from its `use` lines and the paths in its code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The segments of a path. That of a module starts below `crate`.
type Segments = Vec<String>;

/// For each module, such as `actors/beacon/view`, those that it names.
pub type Graph = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
struct Module {
    words: Vec<String>,
    paths: Vec<Segments>,
    /// Those of `paths` that are in a `use`, and so may be found through this module.
    imports: Vec<Segments>,
}

/// Each module under `root`, with its text.
pub fn read(root: &Path) -> BTreeMap<String, String> {
    let (mut files, mut dirs) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(dir) = dirs.pop() {
        for path in dir.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap().to_owned();
            if path.is_dir() {
                dirs.push(path);
            } else if let Some(name) = name.strip_suffix(".rs").filter(|&name| name != "main") {
                let name = if name == "lib" { "" } else { name.trim_end_matches("/mod") };
                files.insert(name.to_owned(), std::fs::read_to_string(&path).unwrap());
            }
        }
    }
    files
}

/// Words, `::` and single other characters, without comments, strings and characters.
fn words(text: &str) -> Vec<String> {
    let (mut rest, mut words) = (text, Vec::new());
    while let Some(first) = rest.chars().next() {
        let past = |from: usize, end: &str| {
            rest[from..].find(end).map_or(rest.len(), |at| from + at + end.len())
        };
        let word = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        let hashes = rest[word..].find(|c| c != '#').unwrap_or(0);
        let (length, is_kept) = match first {
            '/' if rest.starts_with("//") => (past(0, "\n"), false),
            _ if ["r", "br"].contains(&&rest[..word]) && rest[word + hashes..].starts_with('"') => {
                (past(word + hashes + 1, &format!("\"{}", "#".repeat(hashes))), false)
            }
            '"' => {
                let mut escaped = true;
                let mut ends = |c| {
                    !std::mem::take(&mut escaped) && {
                        escaped = c == '\\';
                        c == '"'
                    }
                };
                (rest.find(&mut ends).unwrap() + 1, false)
            }
            '\'' if rest.starts_with("'\\") => (past(3, "'"), false),
            '\'' if rest.chars().nth(2) == Some('\'') => {
                (past(2.max(rest.ceil_char_boundary(2)), "'"), false)
            }
            ':' if rest.starts_with("::") => (2, true),
            _ => (word.max(first.len_utf8()), !first.is_whitespace()),
        };
        words.extend(is_kept.then(|| rest[..length].to_owned()));
        rest = &rest[length..];
    }
    words
}

/// Leaves out each item, field or statement that is under `#[cfg(test)]`.
fn without_tests(mut words: Vec<String>) -> Vec<String> {
    const MARK: [&str; 7] = ["#", "[", "cfg", "(", "test", ")", "]"];
    while let Some(start) = words.windows(MARK.len()).position(|seen| seen == MARK) {
        let mut depth = 0;
        let length = words[start + MARK.len()..].iter().position(|word| {
            depth +=
                i32::from("{([".contains(word.as_str())) - i32::from("})]".contains(word.as_str()));
            depth <= 0 && ["}", ";", ","].contains(&word.as_str())
        });
        words.drain(start..=start + MARK.len() + length.unwrap());
    }
    words
}

/// The paths of a tree such as `a::{b, c::d}`, which `words` begin with.
fn tree(words: &mut &[String], mut prefix: Segments, paths: &mut Vec<Segments>) {
    while let Some(word) = words.split_off_first() {
        if word == "{" {
            while words[0] != "}" {
                tree(words, prefix.clone(), paths);
                *words =
                    &words[words.iter().position(|word| word == "," || word == "}").unwrap()..];
                *words = &words[usize::from(words[0] == ",")..];
            }
            *words = &words[1..];
            return;
        }
        prefix.push(word.clone());
        if words.first().is_none_or(|next| next != "::") {
            return paths.push(prefix);
        }
        *words = &words[1..];
    }
}

fn parse(name: &str, text: &str, files: &BTreeMap<String, String>) -> Module {
    let mut module = Module { words: without_tests(words(text)), ..Module::default() };
    let own: Segments = name.split_terminator('/').map(String::from).collect();
    for (at, word) in module.words.iter().enumerate() {
        let is_child =
            || files.contains_key(&[&own[..], std::slice::from_ref(word)].concat().join("/"));
        let before = at.checked_sub(1).map_or("", |at| &module.words[at]);
        let is_root =
            ["crate", "super", "self"].contains(&word.as_str()) || (before == "use" && is_child());
        if !is_root || before == "::" || module.words.get(at + 1).is_none_or(|next| next != "::") {
            continue;
        }
        let mut paths = Vec::new();
        tree(&mut &module.words[at..], Vec::new(), &mut paths);
        for path in paths {
            let mut whole = own.clone();
            for segment in path {
                match segment.as_str() {
                    "crate" => whole.clear(),
                    "super" => drop(whole.pop()),
                    "self" => {}
                    _ => whole.push(segment),
                }
            }
            module.imports.extend((before == "use").then(|| whole.clone()));
            module.paths.push(whole);
        }
    }
    module
}

/// The module that defines what `path` names, behind any re-exports.
fn home(path: &[String], modules: &BTreeMap<String, Module>) -> String {
    let depth =
        (0..=path.len()).rfind(|&depth| modules.contains_key(&path[..depth].join("/"))).unwrap();
    let name = path[..depth].join("/");
    let Some(item) = path.get(depth) else { return name };
    for import in &modules[&name].imports {
        let (last, from) = import.split_last().unwrap();
        let defines = |module: &Module| {
            let is_item =
                |word: &str| ["struct", "enum", "type", "fn", "const", "trait"].contains(&word);
            module.words.windows(2).any(|pair| is_item(&pair[0]) && pair[1] == *item)
        };
        let is_it =
            last == item || (last == "*" && modules.get(&from.join("/")).is_some_and(defines));
        if is_it && from != &path[..depth] {
            return home(&[from, &path[depth..]].concat(), modules);
        }
    }
    name
}

/// The graph of the modules that a build without tests has.
pub fn graph(files: &BTreeMap<String, String>) -> Graph {
    let (mut modules, mut due) = (BTreeMap::new(), vec![String::new()]);
    while let Some(name) = due.pop() {
        let module = parse(&name, &files[&name], files);
        let declared = module.words.windows(3).filter(|three| three[0] == "mod" && three[2] == ";");
        due.extend(
            declared.map(|three| format!("{name}/{}", three[1]).trim_start_matches('/').to_owned()),
        );
        modules.insert(name, module);
    }
    let named = |module: &Module| module.paths.iter().map(|path| home(path, &modules)).collect();
    modules.iter().map(|(name, module)| (name.clone(), named(module))).collect()
}
