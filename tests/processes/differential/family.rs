//! Random commands of one family, sent to two servers.

use crate::support::Redis;

pub struct Family {
    /// Commands, parted by `|`. A word that begins with `$` stands for what `words` makes of it.
    pub shapes: &'static str,
    /// Some should make hundreds of words, so that collections outgrow a page.
    pub words: fn(&str, &mut fastrand::Rng) -> Vec<String>,
    /// Takes out of a command's reply what Redis leaves open, such as the order of a set.
    pub tidy: fn(&[String], String) -> String,
    /// Commands that show all of the state. They follow every so many others.
    pub checks: &'static str,
}

const COMMANDS_BETWEEN_CHECKS: usize = 25;
const MAX_DIFFERENCES: usize = 8;

/// One of `choices`, which are parted by `|`.
pub fn one_of(choices: &str, random: &mut fastrand::Rng) -> String {
    random.choice(choices.split('|').collect::<Vec<_>>()).unwrap().into()
}

/// The words of one of `choices`, in which a `$` again stands for what `words` makes of a name.
pub fn expand(
    choices: &str,
    words: fn(&str, &mut fastrand::Rng) -> Vec<String>,
    random: &mut fastrand::Rng,
) -> Vec<String> {
    let choice = one_of(choices, random);
    let word = |word: &str| match word.strip_prefix('$') {
        Some(name) => words(name, random),
        None => vec![word.into()],
    };
    choice.split(' ').flat_map(word).collect()
}

/// A flat aggregate with its words in order, so many at a time.
pub fn sorted(reply: String, together: usize) -> String {
    let Some((start, rest)) = reply.rsplit_once('[') else { return reply };
    let Some((items, end)) = rest.split_once(']') else { return reply };
    let items: Vec<_> = items.split(' ').collect();
    let mut groups: Vec<_> = items.chunks(together).collect();
    groups.sort();
    format!("{start}[{}]{end}", groups.concat().join(" "))
}

impl Family {
    fn command(&self, shape: &str, random: &mut fastrand::Rng) -> Vec<String> {
        let word = |word: &str| match word.strip_prefix('$') {
            Some(name) if !name.is_empty() => (self.words)(name, random),
            _ => vec![word.into()],
        };
        shape.split_whitespace().flat_map(word).collect()
    }

    /// The first differences. An even `seed` uses RESP2, and an odd one RESP3.
    pub fn compare(&self, mut servers: [Redis; 2], seed: u64, commands: usize) -> Vec<String> {
        let (random, mut differences) = (&mut fastrand::Rng::with_seed(seed), Vec::new());
        let short = |text: &str| text.chars().take(600).collect::<String>();
        for server in &mut servers {
            server.run(["HELLO 2", "HELLO 3"][seed as usize % 2]);
            server.run("FLUSHALL");
        }
        for step in 1..=commands {
            let mut command = self.command(&one_of(self.shapes, random), random);
            if command.len() > 2 && random.u8(..30) == 0 {
                command.pop();
            }
            let checks = self.checks.split('|').filter(|_| step % COMMANDS_BETWEEN_CHECKS == 0);
            for command in [command].into_iter().chain(checks.map(|it| self.command(it, random))) {
                let words: Vec<_> = command.iter().map(String::as_str).collect();
                let [ours, theirs] =
                    servers.each_mut().map(|server| (self.tidy)(&command, server.call(&words)));
                if ours != theirs {
                    let [command, ours, theirs] =
                        [format!("{words:?}"), ours, theirs].map(|text| short(&text));
                    differences.push(format!(
                        "seed {seed}, step {step}, {command}:\n  DStore {ours}\n  Redis  {theirs}"
                    ));
                    servers.iter_mut().for_each(|server| drop(server.run("FLUSHALL")));
                    break;
                }
            }
        }
        differences.truncate(MAX_DIFFERENCES);
        differences
    }
}
