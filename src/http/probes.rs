//! What load balancers and orchestrators ask. None needs a password.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};

use super::{Console, Scope};
use crate::actors::node::NotReady;

pub fn routes(routes: &mut web::ServiceConfig) {
    routes
        .route("/healthz", web::to(alive))
        .route("/readyz", web::to(ready))
        .route("/safe-to-stop", web::to(safe_to_stop));
}

async fn alive(console: web::Data<Console>) -> HttpResponse {
    verdict("alive", console.node.check_alive())
}

async fn ready(console: web::Data<Console>, request: HttpRequest) -> HttpResponse {
    let has =
        |flag| request.query_string().split('&').any(|part| part.split('=').next() == Some(flag));
    let ready = console.node.check_ready(has("partial"));
    if has("drain") && matches!(ready, Err(NotReady::Leaving)) {
        // HAProxy then sends no new connections, and leaves the open ones for the node to close.
        let mut answer = verdict("ready", ready);
        *answer.status_mut() = StatusCode::NOT_FOUND;
        return answer;
    }
    verdict(
        "ready",
        ready.and_then(|()| if has("brick") { console.node.check_brick() } else { Ok(()) }),
    )
}

async fn safe_to_stop(console: web::Data<Console>) -> HttpResponse {
    let outcome = match console.scope {
        Scope::Node => console.node.check_safe_to_stop().await,
        Scope::Cluster => Err(NotReady::WholeCluster),
    };
    verdict("safe to stop", outcome)
}

fn verdict(question: &str, outcome: Result<(), NotReady>) -> HttpResponse {
    let (code, text) = match outcome {
        Ok(()) => (StatusCode::OK, format!("{question}\n")),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not {question}: {why}\n")),
    };
    HttpResponse::build(code).content_type("text/plain; charset=utf-8").body(text)
}
