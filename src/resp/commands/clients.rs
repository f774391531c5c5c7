//! Which connections `CLIENT LIST` and `CLIENT KILL` mean.

use bytes::Bytes;

use super::{Arguments, Error, quote};

/// A connection must meet all the conditions of a command.
pub enum Condition {
    Ids(Vec<i64>),
    Peer(Bytes),
    Local(Bytes),
    User(Bytes),
    Type(ClientType),
    OlderThanSeconds(i64),
    NotAsker,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ClientType {
    Normal,
    Subscriber,
    /// A master or a replica, of which there are none.
    Server,
}

fn client_type(arguments: &mut Arguments) -> Result<Condition, Error> {
    use ClientType::*;
    let types = [
        ("normal", Normal),
        ("pubsub", Subscriber),
        ("master", Server),
        ("replica", Server),
        ("slave", Server),
    ];
    match arguments.keyword(&types) {
        Some(found) => Ok(Condition::Type(found)),
        None => {
            Err(Error::Unknown { what: "Unknown client type", word: quote(&arguments.word()?) })
        }
    }
}

pub(super) fn to_list(arguments: &mut Arguments) -> Result<Vec<Condition>, Error> {
    let mut conditions = Vec::new();
    if arguments.flag("type") {
        conditions.push(client_type(arguments)?);
    } else if arguments.flag_before("id", 1) {
        let ids = (0..arguments.remaining().len()).map(|_| arguments.integer());
        let ids =
            ids.collect::<Result<_, _>>().map_err(|_| Error::Argument("Invalid client ID"))?;
        conditions.push(Condition::Ids(ids));
    }
    arguments.end().map(|()| conditions)
}

pub(super) fn to_kill(arguments: &mut Arguments) -> Result<Vec<Condition>, Error> {
    let (mut conditions, mut skips_asker) = (Vec::new(), true);
    while !arguments.remaining().is_empty() {
        let condition = if arguments.flag("id") {
            let id = arguments.word().map(|word| super::arguments::integer(&word).unwrap_or(0))?;
            (id > 0)
                .then(|| Condition::Ids(vec![id]))
                .ok_or(Error::Argument("client-id should be greater than 0"))?
        } else if arguments.flag("addr") {
            Condition::Peer(arguments.word()?)
        } else if arguments.flag("laddr") {
            Condition::Local(arguments.word()?)
        } else if arguments.flag("user") {
            Condition::User(arguments.word()?)
        } else if arguments.flag("type") {
            client_type(arguments)?
        } else if arguments.flag("maxage") {
            Condition::OlderThanSeconds(arguments.integer()?)
        } else if arguments.flag("skipme") {
            skips_asker =
                arguments.keyword(&[("yes", true), ("no", false)]).ok_or(Error::Syntax)?;
            continue;
        } else {
            return Err(Error::Syntax);
        };
        conditions.push(condition);
    }
    conditions.extend(skips_asker.then_some(Condition::NotAsker));
    Ok(conditions)
}
