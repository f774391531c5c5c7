//! Runs the routes on the node's own thread, so that `/healthz` shows that this thread is alive.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix_http::{HttpService, KeepAlive};
use actix_service::{Service, ServiceFactory, map_config};
use actix_web::dev::AppConfig;
use actix_web::middleware::DefaultHeaders;
use actix_web::{App, web};
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::{Console, api, history, metrics, page, probes};
use crate::os::sockets;
use crate::security::{Accepted, Certificates, PendingLogins, Stream};

/// No connection is ever trusted: each counts as a pending login, and ends after this long at the latest.
const MAX_CONNECTIONS: usize = 128;
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(60);
/// A connection is for one request. actix-http would buffer replies without a body without limit.
const MAX_REQUEST_BYTES: u64 = 32 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// The page loads nothing from elsewhere, and no other site can frame it to steer a click.
const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const NEEDS_TLS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\n\r\nthis port needs TLS; use https://\n";

impl Console {
    pub async fn serve(self, listener: TcpListener, tls: Option<Arc<Certificates>>) {
        let headers = DefaultHeaders::new()
            .add(("cache-control", "no-store"))
            .add(("content-security-policy", POLICY))
            .add(("x-content-type-options", "nosniff"));
        let console = web::Data::new(self);
        let _sampling = AbortOnDropHandle::new(actix_rt::spawn(history::keep(console.clone())));
        let app = App::new()
            .app_data(console)
            .wrap(headers)
            .configure(probes::routes)
            .configure(api::routes)
            .configure(page::routes)
            .route("/metrics", web::get().to(metrics::serve));
        let factory = HttpService::build()
            .keep_alive(KeepAlive::Disabled)
            .client_request_timeout(REQUEST_TIMEOUT)
            .client_disconnect_timeout(REQUEST_TIMEOUT)
            .h1(map_config(app, |()| AppConfig::default()));
        let Ok(service) = factory.new_service(()).await.map(Rc::new) else {
            return tracing::error!("cannot serve HTTP");
        };
        let pending_logins = PendingLogins::new(MAX_CONNECTIONS, MAX_CONNECTION_AGE);
        loop {
            let socket = sockets::accept(&listener).await;
            let (pending_login, service) = (pending_logins.enter(), service.clone());
            let accepting = Stream::accept(socket, tls.as_ref().and_then(|tls| tls.public()));
            let answer = async move {
                match tokio::time::timeout(REQUEST_TIMEOUT, accepting).await.ok()?.ok()? {
                    Accepted::Ready(stream) => {
                        let (reader, writer) = tokio::io::split(stream);
                        service
                            .call((tokio::io::join(reader.take(MAX_REQUEST_BYTES), writer), None))
                            .await
                            .ok()
                    }
                    Accepted::LacksTls(mut stream) => stream.close_with(NEEDS_TLS).await.ok(),
                }
            };
            actix_rt::spawn(async move { pending_login.until_dismissed(answer).await });
        }
    }
}
