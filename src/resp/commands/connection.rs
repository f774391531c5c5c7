//! Commands about the connection itself.

use bytes::Bytes;

use super::server::REDIS_VERSION;
use super::{Failure, Outcome, Plan, help, integer, is, quote};
use crate::resp::decoder::parse_integer;
use crate::resp::session::{Identity, Session};
use crate::resp::value::{Protocol, Value};

const MAX_LABEL_BYTES: usize = 256;

pub fn ping(_: &mut Session, arguments: &[Bytes]) -> Outcome {
    match arguments {
        [_] => Ok(Value::Simple("PONG")),
        [_, message] => Ok(Value::Bulk(message.clone())),
        _ => Err(Failure::arity("ping")),
    }
}

pub fn echo(_: &mut Session, arguments: &[Bytes]) -> Outcome {
    Ok(Value::Bulk(arguments[1].clone()))
}

pub fn quit(session: &mut Session, _: &[Bytes]) -> Result<Plan, Failure> {
    session.closing = true;
    Ok(Plan::Reply(Value::OK))
}

pub fn reset(session: &mut Session, _: &[Bytes]) -> Result<Plan, Failure> {
    (session.transaction, session.watches, session.client) =
        (None, Vec::new(), session.gateway.client.clone());
    if session.gateway.password.is_some() {
        session.pending_login.get_or_insert_with(|| session.gateway.pending_logins.enter());
    }
    let identity = &mut *session.identity.lock();
    (identity.table, identity.protocol, identity.name) = (0, Protocol::Resp2, String::new());
    Ok(Plan::Reply(Value::Simple("RESET")))
}

pub fn select(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    let out_of_range = || Failure::err("DB index is out of range");
    let table = u8::try_from(integer(&arguments[1])?).map_err(|_| out_of_range())?;
    session.client = session.client.with_table(table).map_err(|_| out_of_range())?;
    session.identity.lock().table = table;
    Ok(Value::OK)
}

pub fn auth(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    match arguments {
        [_, _] if session.gateway.password.is_none() => Err(Failure::err(
            "AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [_, password] => log_in(session, b"default", password).map(|()| Value::OK),
        [_, user, password] => log_in(session, user, password).map(|()| Value::OK),
        _ => Err(Failure::syntax()),
    }
}

/// There is only the default user.
fn log_in(session: &mut Session, user: &[u8], password: &[u8]) -> Result<(), Failure> {
    let known = session.gateway.password.as_ref();
    if known.is_none_or(|known| known.accepts(password)) && user == b"default" {
        session.pending_login = None;
        return Ok(());
    }
    session.gateway.logins_failed.add(1);
    Err(Failure::Reply("WRONGPASS invalid username-password pair or user is disabled.".into()))
}

pub fn hello(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    let protocol = match arguments.get(1).map(|version| parse_integer(version)) {
        None => session.identity.lock().protocol,
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Failure::Reply("NOPROTO unsupported protocol version".into())),
        Some(None) => {
            return Err(Failure::err("Protocol version is not an integer or out of range"));
        }
    };
    let mut options = arguments.get(2..).unwrap_or_default();
    loop {
        options = match options {
            [] => break,
            [option, user, password, rest @ ..] if is(option, "auth") => {
                log_in(session, user, password).map(|()| rest)?
            }
            [option, name, rest @ ..] if is(option, "setname") => {
                set_name(session, name).map(|_| rest)?
            }
            [option, ..] => {
                return Err(Failure::err(format!(
                    "Syntax error in HELLO option '{}'",
                    quote(option)
                )));
            }
        };
    }
    if session.pending_login.is_some() {
        return Err(Failure::Reply(
            "NOAUTH HELLO must be called with the client already authenticated; \
             send AUTH first, or HELLO <proto> AUTH default <password>"
                .into(),
        ));
    }
    let identity = &mut *session.identity.lock();
    identity.protocol = protocol;
    Ok(Value::fields([
        ("server", Value::text("redis")),
        ("version", Value::text(REDIS_VERSION)),
        ("proto", Value::Integer(protocol as i64)),
        ("id", Value::count(identity.id)),
        ("mode", Value::text("standalone")),
        ("role", Value::text("master")),
        ("modules", Value::Array(Vec::new())),
    ]))
}

pub fn client(session: &mut Session, arguments: &[Bytes]) -> Outcome {
    let identity = || session.identity.lock();
    match (quote(&arguments[1]).to_ascii_lowercase().as_str(), &arguments[2..]) {
        ("id", []) => Ok(Value::count(identity().id)),
        ("getname", []) => {
            Ok(Some(identity().name.clone().into()).filter(|n: &Bytes| !n.is_empty()).into())
        }
        ("setname", [name]) => set_name(session, name),
        ("setinfo", [field, value]) if is(field, "lib-name") => {
            identity().library = label("lib-name", value)?;
            Ok(Value::OK)
        }
        ("setinfo", [field, value]) if is(field, "lib-ver") => {
            identity().library_version = label("lib-ver", value)?;
            Ok(Value::OK)
        }
        ("info", []) => Ok(Value::Verbatim(describe(&identity()))),
        ("list", []) => Ok(Value::Verbatim(
            session.gateway.clients.lock().values().map(|other| describe(&other.lock())).collect(),
        )),
        // Nothing is ever evicted, so there is nothing to switch.
        ("no-evict" | "no-touch", [switch]) if is(switch, "on") || is(switch, "off") => {
            Ok(Value::OK)
        }
        ("help", []) => help(&[
            "CLIENT ID | GETNAME | INFO | LIST",
            "CLIENT SETNAME <name>",
            "CLIENT SETINFO LIB-NAME|LIB-VER <text>",
            "CLIENT NO-EVICT|NO-TOUCH ON|OFF",
        ]),
        _ => Err(Failure::subcommand("CLIENT", &arguments[1])),
    }
}

fn set_name(session: &Session, name: &[u8]) -> Outcome {
    session.identity.lock().name = label("Client names", name)?;
    Ok(Value::OK)
}

/// Text that is safe in a line of `CLIENT LIST`.
fn label(what: &str, text: &[u8]) -> Result<String, Failure> {
    if !text.iter().all(u8::is_ascii_graphic) {
        Err(Failure::err(format!("{what} cannot contain spaces, newlines or special characters.")))
    } else if text.len() > MAX_LABEL_BYTES {
        Err(Failure::err(format!("{what} cannot be longer than {MAX_LABEL_BYTES} bytes.")))
    } else {
        Ok(String::from_utf8_lossy(text).into_owned())
    }
}

fn describe(identity: &Identity) -> String {
    format!(
        "id={} addr={} name={} age={} flags=N db={} user=default resp={} lib-name={} lib-ver={}\n",
        identity.id,
        identity.peer.map(|peer| peer.to_string()).unwrap_or_default(),
        identity.name,
        identity.connected.elapsed().as_secs(),
        identity.table,
        identity.protocol as u8,
        identity.library,
        identity.library_version,
    )
}
