//! The JSON API. `docs/monitoring.md` describes it.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use serde::Deserialize;
use serde_json::json;

use super::Console;
use super::guard::Problem;
use crate::protocol::recovery::{Fault, Order, Recovery};
use crate::protocol::upkeep::{NewNode, Reshape};
use crate::protocol::{Refusal, Reply, Request};

const MAX_ROWS: usize = 10;

type Answer = Result<HttpResponse, Problem>;

pub fn routes(routes: &mut web::ServiceConfig) {
    routes
        .service(web::resource("/api/status").get(status))
        .service(web::resource("/api/events").get(events))
        .service(web::resource("/api/history").get(history))
        .service(web::resource("/api/node").get(node))
        .service(web::resource("/api/clients").get(clients))
        .service(web::resource("/api/bricks").post(add))
        .service(web::resource("/api/bricks/{name}/{action}").post(act));
}

async fn status(console: web::Data<Console>, request: HttpRequest) -> Answer {
    console.allow_look(&request)?;
    Ok(HttpResponse::Ok().json(console.node.fresh_status().await))
}

async fn events(console: web::Data<Console>, request: HttpRequest) -> Answer {
    console.allow_look(&request)?;
    Ok(HttpResponse::Ok().json(console.node.events().await))
}

#[derive(Deserialize)]
struct After {
    #[serde(default)]
    after_ms: u64,
}

async fn history(console: web::Data<Console>, request: HttpRequest) -> Answer {
    console.allow_look(&request)?;
    let query = web::Query::<After>::from_query(request.query_string()).map_err(|_| {
        Problem(StatusCode::BAD_REQUEST, "after_ms is a Unix time in milliseconds".into())
    })?;
    Ok(HttpResponse::Ok().json(console.history.borrow().after(query.after_ms).collect::<Vec<_>>()))
}

async fn node(console: web::Data<Console>, request: HttpRequest) -> Answer {
    console.allow_look(&request)?;
    Ok(HttpResponse::Ok().json(json!({
        "name": console.node.name(),
        "version": env!("CARGO_PKG_VERSION"),
        "allows_faults": console.node.allows_faults(),
        "can_add": console.node.can_add(),
        "demo": console.demo.as_ref().map(|counts| counts.get()),
    })))
}

async fn clients(console: web::Data<Console>, request: HttpRequest) -> Answer {
    console.allow_look(&request)?;
    Ok(HttpResponse::Ok().json(json!({
        "groups": console.gateway.client_groups(MAX_ROWS),
        "slow_commands": console.gateway.slow_commands(MAX_ROWS),
    })))
}

async fn add(console: web::Data<Console>, request: HttpRequest) -> Answer {
    console.allow_action(&request)?;
    answer(console.node.ask(Request::Reshape(Reshape::Add(NewNode::default()))).await, "")
}

async fn act(
    console: web::Data<Console>,
    path: web::Path<(String, String)>,
    request: HttpRequest,
) -> Answer {
    console.allow_action(&request)?;
    let (brick, action) = path.into_inner();
    let order = match action.as_str() {
        "restart" => Order::Restart { force: false },
        "resume" => Order::Resume,
        "kill" => Order::Inject(Fault::Kill),
        "freeze" => Order::Inject(Fault::Freeze),
        "slow" => Order::Inject(Fault::Slow { factor: None }),
        "stall-disk" => Order::Inject(Fault::StallDisk),
        "clear" => Order::Inject(Fault::Clear),
        _ => {
            let known = "the actions are restart, resume, kill, freeze, slow, stall-disk and clear";
            return Err(Problem(StatusCode::NOT_FOUND, known.into()));
        }
    };
    let order = Recovery::Order { brick: brick.clone(), order, relayed: false };
    answer(console.node.ask(Request::Recovery(Box::new(order))).await, &brick)
}

fn answer(reply: Reply, brick: &str) -> Answer {
    match reply {
        Reply::Done => Ok(HttpResponse::Ok().json(json!({"brick": brick}))),
        Reply::Name(brick) => Ok(HttpResponse::Ok().json(json!({"brick": brick}))),
        Reply::Refused(Refusal::NotNow(why)) => Err(Problem(StatusCode::CONFLICT, why)),
        Reply::Refused(refusal) => Err(Problem(StatusCode::BAD_REQUEST, refusal.to_string())),
        Reply::Failed(why) => Err(Problem(StatusCode::BAD_GATEWAY, why)),
        _ => Err(Problem(StatusCode::BAD_GATEWAY, "the node's answer makes no sense".into())),
    }
}
