//! Who may use the API.

use std::net::IpAddr;

use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use serde_json::json;

use super::Console;
use crate::protocol::Role;

/// An error of the API.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
pub struct Problem(pub StatusCode, pub String);

impl ResponseError for Problem {
    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.0);
        if self.0 == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
        }
        response.json(json!({"error": self.1}))
    }
}

fn forbidden(why: impl Into<String>) -> Result<(), Problem> {
    Err(Problem(StatusCode::FORBIDDEN, why.into()))
}

fn text<'a>(request: &'a HttpRequest, name: &str) -> Option<&'a str> {
    request.headers().get(name).map(|value| value.to_str().unwrap_or_default())
}

/// `host:port` without its port.
fn host_of(authority: &str) -> &str {
    let with_port = authority.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    with_port.map_or(authority, |(host, _)| host).trim_matches(['[', ']'])
}

impl Console {
    pub(super) fn role(&self, request: &HttpRequest) -> Option<Role> {
        let given = request.headers().get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
        let bearer = given.and_then(|given| given.split_at_checked("Bearer ".len()));
        let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"Bearer "));
        self.credentials.role(bearer.map(|(_, password)| password))
    }

    pub(super) fn allow_look(&self, request: &HttpRequest) -> Result<(), Problem> {
        if self.credentials.password.is_none() {
            self.check_host(request)?;
        }
        let why =
            "give the client password or the admin password, as `Authorization: Bearer PASSWORD`";
        self.role(request).map(drop).ok_or_else(|| Problem(StatusCode::UNAUTHORIZED, why.into()))
    }

    pub(super) fn allow_action(&self, request: &HttpRequest) -> Result<(), Problem> {
        self.check_host(request)?;
        let origin =
            text(request, "origin").map(|origin| origin.split_once("://").unwrap_or_default().1);
        let is_ours = match text(request, "sec-fetch-site") {
            // The browser's word, which also holds behind a proxy that changes `Host`.
            Some(site) if site != "same-origin" => false,
            Some(_) if origin.is_some_and(|origin| self.is_named(host_of(origin))) => true,
            _ => origin.is_none() || origin == text(request, "host"),
        };
        match self.role(request) {
            _ if !is_ours => {
                forbidden("another site cannot act on this cluster; use its own dashboard")
            }
            Some(Role::Admin) => Ok(()),
            _ if self.credentials.admin_password.is_none() => forbidden(
                "actions need the admin password, and this node has none; set admin_password_file",
            ),
            _ => Err(Problem(StatusCode::UNAUTHORIZED, "that needs the admin password".into())),
        }
    }

    fn is_named(&self, host: &str) -> bool {
        self.hosts.iter().any(|known| known.eq_ignore_ascii_case(host))
    }

    /// Another site can point a name of its own at this node, and would then be the same origin.
    fn check_host(&self, request: &HttpRequest) -> Result<(), Problem> {
        let host = host_of(text(request, "host").unwrap_or_default());
        if host.parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || self.is_named(host)
        {
            return Ok(());
        }
        forbidden(format!(
            "this node is not known as {host:.100}; use its address, or add that name to http_hosts"
        ))
    }
}
