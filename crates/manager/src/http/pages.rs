//! The dashboard's files. They are built in, hold no data, and need no token.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! files {
    ($($name:literal),+) => {
        [$((concat!("/", $name), include_str!(concat!("../../dashboard/", $name)))),+]
    };
}

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let files = files!(
        "icon.svg",
        "style.css",
        "api.js",
        "app.js",
        "chart.js",
        "dom.js",
        "format.js",
        "views/caches.js",
        "views/history.js",
        "views/hosts.js",
        "views/plan.js",
        "views/sharing.js",
        "views/storage.js",
        "views/tiles.js"
    );
    let index = ("/", include_str!("../../dashboard/index.html"));
    files.into_iter().chain([index]).fold(Router::new(), |routes, (path, content)| {
        let kind = match path.rsplit('.').next() {
            Some("js") => "text/javascript; charset=utf-8",
            Some("css") => "text/css; charset=utf-8",
            Some("svg") => "image/svg+xml",
            _ => "text/html; charset=utf-8",
        };
        routes.route(path, get(async move || ([(CONTENT_TYPE, kind)], content)))
    })
}
