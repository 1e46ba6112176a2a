//! The dashboard, the HTTP API and the metrics.
//!
//! The token travels in a header, never in a cookie. So a browser adds it to no request that another site makes.

mod api;
mod heat_map;
mod metrics;
mod pages;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde_json::json;
use tokio::net::TcpListener;

use super::{Manager, NotNow};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

struct Web {
    manager: Arc<Manager>,
    /// Held by a request that asks every host or reads a whole epoch, so that viewers cannot pile those up.
    heavy: Arc<tokio::sync::Mutex<()>>,
    heat_map: heat_map::Latest,
}

struct Refusal(StatusCode, String);

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        let status = match &error {
            error if crate::is_bad_input(error) => StatusCode::NOT_FOUND,
            error if error.is::<NotNow>() => StatusCode::CONFLICT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, format!("{error:#}"))
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(json!({"error": self.1}))).into_response()
    }
}

/// A port that is taken must not keep the manager from its work, so that is only told.
pub(super) async fn listen(manager: &Manager) -> Option<TcpListener> {
    let wanted = Some(&manager.config.dashboard).filter(|settings| settings.enabled)?.listen;
    let listener = TcpListener::bind(wanted).await;
    let outcome = manager.dashboard.get_or_init(|| match &listener {
        Ok(listener) => Ok(listener.local_addr().unwrap_or(wanted)),
        Err(error) => Err(format!("the dashboard cannot listen on {wanted}: {error}")),
    });
    match outcome {
        Ok(address) => tracing::info!("the dashboard is at http://{address}/"),
        Err(problem) => tracing::error!("{problem}"),
    }
    listener.ok()
}

pub(super) async fn run(manager: Arc<Manager>, listener: Option<TcpListener>) {
    match listener {
        Some(listener) => program::http::serve(listener, routes(manager)).await,
        None => std::future::pending().await,
    }
}

fn routes(manager: Arc<Manager>) -> Router {
    let web = Arc::new(Web { manager, heavy: Default::default(), heat_map: Default::default() });
    let refuse =
        |status: StatusCode, text: &'static str| async move || Refusal(status, text.to_owned());
    Router::new()
        .nest("/api/v1", api::routes())
        .route("/metrics", get(metrics::answer))
        .route_layer(middleware::from_fn_with_state(web.clone(), admit))
        .merge(pages::routes())
        .fallback(refuse(StatusCode::NOT_FOUND, "no such route; /api/v1/openapi.json lists them"))
        .method_not_allowed_fallback(refuse(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route takes another method",
        ))
        .layer(middleware::map_response(harden))
        .with_state(web)
}

/// Hands the caller on to the route, as an extension.
async fn admit(
    State(web): State<Arc<Web>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let headers = request.headers();
    let text = |name: &str| headers.get(name).and_then(|value| value.to_str().ok());
    if matches!(text("sec-fetch-site"), Some("cross-site" | "same-site")) {
        return Err(Refusal(StatusCode::FORBIDDEN, "another site may not ask this".to_owned()));
    }
    let bearer = text("authorization").and_then(|value| value.split_once(' '));
    let token = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let user = token.map(|(_, token)| web.manager.state.user_with(token.trim())).transpose()?;
    let advice = "this needs a valid token; `kindred user add NAME` on the manager makes one";
    let user = user.flatten().ok_or(Refusal(StatusCode::UNAUTHORIZED, advice.to_owned()))?;
    request.extensions_mut().insert(user);
    Ok(next.run(request).await)
}

async fn harden(mut response: Response) -> Response {
    for (name, value) in [
        ("content-security-policy", POLICY),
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
