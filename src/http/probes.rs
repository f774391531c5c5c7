//! What load balancers and orchestrators ask. None needs a password.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};

use super::{Console, Scope};

pub fn routes(routes: &mut web::ServiceConfig) {
    routes
        .route("/healthz", web::to(async || verdict("alive", Ok(()))))
        .route("/readyz", web::to(ready))
        .route("/safe-to-stop", web::to(safe_to_stop));
}

async fn ready(console: web::Data<Console>, request: HttpRequest) -> HttpResponse {
    let node = &console.node;
    match request.query_string().split('&').any(|part| part.split('=').next() == Some("brick")) {
        true => verdict("ready", node.check_ready().and_then(|()| node.check_brick())),
        false => verdict("ready", node.check_ready()),
    }
}

async fn safe_to_stop(console: web::Data<Console>) -> HttpResponse {
    let outcome = match console.scope {
        Scope::Node => console.node.check_safe_to_stop().await,
        Scope::Cluster => Err("this process runs the whole cluster".into()),
    };
    verdict("safe to stop", outcome)
}

fn verdict(question: &str, outcome: Result<(), String>) -> HttpResponse {
    let (code, text) = match outcome {
        Ok(()) => (StatusCode::OK, format!("{question}\n")),
        Err(why) => (StatusCode::SERVICE_UNAVAILABLE, format!("not {question}: {why}\n")),
    };
    HttpResponse::build(code).content_type("text/plain; charset=utf-8").body(text)
}
