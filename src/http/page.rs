//! The dashboard's files. They hold no data, and so need no password.

use actix_web::{HttpResponse, web};

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! files {
    ($($name:literal $kind:expr),* $(,)?) => { [$(($name, $kind, include_str!(concat!("page/", $name)))),*] };
}

const FILES: [(&str, &str, &str); 12] = files![
    "index.html" "text/html; charset=utf-8",
    "style.css" "text/css; charset=utf-8",
    "icon.svg" "image/svg+xml",
    "main.js" SCRIPT,
    "api.js" SCRIPT,
    "dom.js" SCRIPT,
    "bricks.js" SCRIPT,
    "keyspace.js" SCRIPT,
    "charts.js" SCRIPT,
    "events.js" SCRIPT,
    "clients.js" SCRIPT,
    "backups.js" SCRIPT,
];

pub fn routes(routes: &mut web::ServiceConfig) {
    for (name, kind, text) in FILES {
        let path = if name == "index.html" { "/".into() } else { format!("/{name}") };
        routes.route(
            &path,
            web::get().to(move || async move { HttpResponse::Ok().content_type(kind).body(text) }),
        );
    }
}
