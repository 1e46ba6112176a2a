//! The HTTP API, the metrics and the dashboard's files.
//!
//! The token travels in a header, never in a cookie. So a browser adds it to no request that another site makes.

mod errors;
mod handler;
mod openapi;
mod pages;
mod routes;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::HeaderValue;
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::get;
use axum::{Json, Router};
use program::metrics::Metrics;
use tokio::net::TcpListener;

use crate::api::Error;
use crate::config::DashboardConfig;
use crate::doctor::DashboardState;
use crate::render;
use crate::service::Service;

const API_PREFIX: &str = "/api/v1";
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

/// A port that is taken must not keep the manager from its work, so that is only reported.
pub(crate) async fn listen(config: &DashboardConfig) -> (Option<TcpListener>, DashboardState) {
    if !config.enabled {
        return (None, DashboardState::Off);
    }
    let wanted = config.listen;
    match TcpListener::bind(wanted).await {
        Ok(listener) => {
            let address = listener.local_addr().unwrap_or(wanted);
            tracing::info!("the dashboard is at http://{address}/");
            (Some(listener), DashboardState::Up(address))
        }
        Err(error) => {
            tracing::error!("the dashboard cannot listen on {wanted}: {error}");
            (None, DashboardState::Down { address: wanted, os_error: error.to_string() })
        }
    }
}

pub(crate) async fn serve(listener: TcpListener, service: Arc<Service>) {
    let routes = routes::all();
    let description = openapi::describe(&routes);
    let router = Router::new()
        .nest(API_PREFIX, handler::router(routes))
        .route("/metrics", get(metrics))
        .route_layer(middleware::from_fn_with_state(service.clone(), authenticate))
        .route(&format!("{API_PREFIX}/openapi.json"), get(Json(description)))
        .merge(pages::routes())
        .fallback(async || Error::NoSuchRoute)
        .method_not_allowed_fallback(async || Error::WrongMethod)
        .layer(middleware::map_response(add_security_headers))
        .with_state(service);
    program::http::serve(listener, router).await;
}

async fn metrics(State(service): State<Arc<Service>>) -> Result<Metrics, Error> {
    let values = tokio::task::block_in_place(|| service.metrics())?;
    Ok(render::metrics::metrics(&values)?)
}

/// Hands the user on to the route, as an extension.
async fn authenticate(
    State(service): State<Arc<Service>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Error> {
    let headers = request.headers();
    let header = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    if matches!(header("sec-fetch-site"), Some("cross-site" | "same-site")) {
        return Err(Error::CrossSite);
    }
    let credentials = header("authorization").and_then(|value| value.split_once(' '));
    let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let (_, token) = bearer.ok_or(Error::NoToken)?;
    let user = service.authenticate(token.trim())?;
    request.extensions_mut().insert(user);
    Ok(next.run(request).await)
}

async fn add_security_headers(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", CONTENT_SECURITY_POLICY),
        ("cross-origin-opener-policy", "same-origin"),
        ("cross-origin-resource-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
        ("referrer-policy", "no-referrer"),
        ("cache-control", "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
