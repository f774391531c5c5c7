//! What comes before the `Hello` on a socket: TLS, and a password.

use std::io::{self, ErrorKind};

use tokio::net::TcpStream;

use super::Frame;
use crate::protocol::{Refusal, Reply, Request, Role, Secret};
use crate::security::{Accepted, Credentials, Stream};

/// A ping, a login and the `Hello`.
const MAX_OPENING_FRAMES: usize = 3;
const NEEDS_TLS: &str =
    "it uses TLS; name a directory of certificates with --certs or DSTORE_CERTS";
const NEEDS_PASSWORD: &str = "it needs a password; set DSTORE_PASSWORD or give --password-file";
const WRONG_PASSWORD: &str = "the password is wrong";

pub fn denied(why: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, why.into())
}

/// The caller's side.
pub async fn log_in(socket: TcpStream, credentials: &Credentials) -> io::Result<Stream> {
    let tls = credentials.certificates.as_ref().and_then(|certificates| certificates.dialing());
    let (has_tls, password) = (tls.is_some(), credentials.login());
    let mut stream = Stream::connect(socket, tls).await.map_err(explain)?;
    // The answer shows that our certificate was taken; or that the other side is a DStore which does
    // without TLS, before a password is sent in the clear.
    let probe = (has_tls || password.is_some()).then_some(Request::Ping);
    let login = password.map(|password| Request::Login(Secret::new(password.first())));
    for body in probe.into_iter().chain(login) {
        stream.send(&Frame { id: 0, body }.to_bytes()?).await?;
        match Frame::read_opening(&mut stream).await.map_err(explain)?.body {
            Reply::Done => {}
            Reply::Refused(Refusal::Denied(why)) => return Err(denied(why)),
            _ => return Err(io::Error::other("its answer makes no sense")),
        }
    }
    Ok(stream)
}

fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref::<rustls::Error>()) {
        Some(cause) => denied(format!(
            "TLS failed ({cause}); both sides need current certificates of the same CA"
        )),
        None if matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset) => {
            io::Error::other("it hung up during the login, as one does that has no certificates")
        }
        None => error,
    }
}

/// The serving side. Returns what the caller is, and its `Hello`.
pub async fn admit(
    socket: TcpStream,
    credentials: &Credentials,
) -> io::Result<(Stream, Role, Frame<Request>)> {
    let tls = credentials.certificates.as_ref().and_then(|certificates| certificates.bridge());
    let highest_by_password = if tls.is_some() { Role::Client } else { Role::Admin };
    let role_by =
        |given: Option<&[u8]>| credentials.role(given).map(|role| role.min(highest_by_password));
    let (mut stream, lacks_tls) = match Stream::accept(socket, tls).await? {
        Accepted::Ready(stream) => (stream, false),
        Accepted::LacksTls(stream) => (stream, true),
    };
    let mut role = if stream.is_certified() { Some(Role::Admin) } else { role_by(None) };
    for _ in 0..MAX_OPENING_FRAMES {
        let frame = Frame::read_opening(&mut stream).await?;
        let denial = match (&frame.body, role) {
            _ if lacks_tls => Some(NEEDS_TLS),
            (Request::Hello(_), Some(role)) => return Ok((stream, role, frame)),
            (Request::Hello(_), None) => Some(NEEDS_PASSWORD),
            (Request::Ping, _) => None,
            (Request::Login(password), _) => {
                role = role_by(Some(password.first().as_bytes()));
                role.is_none().then_some(WRONG_PASSWORD)
            }
            _ => break,
        };
        let body = denial.map_or(Reply::Done, |why| Reply::Refused(Refusal::Denied(why.into())));
        stream.send(&Frame { id: frame.id, body }.to_bytes()?).await?;
        denial.map_or(Ok(()), |why| Err(denied(why)))?;
    }
    Err(io::Error::other("it sent no Hello"))
}
