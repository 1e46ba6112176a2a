//! Metrics for Prometheus. A daemon states them afresh for each scrape, from what it keeps anyway.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use prometheus::{Counter, GaugeVec, Opts, Registry, TEXT_FORMAT, TextEncoder};

pub struct Metrics {
    prefix: &'static str,
    registry: Registry,
}

impl Metrics {
    /// Every name will start with `kindred_PREFIX_`.
    pub fn new(prefix: &'static str) -> Result<Self> {
        let metrics = Self { prefix, registry: Registry::new() };
        metrics.gauges(
            "build_info",
            "The release that runs.",
            "version",
            [(crate::RELEASE, 1.0)],
        )?;
        Ok(metrics)
    }

    fn options(&self, name: &str, help: &str) -> Opts {
        Opts::new(name, help).namespace("kindred").subsystem(self.prefix)
    }

    pub fn gauge(&self, name: &str, help: &str, value: impl Into<f64>) -> Result<()> {
        let gauge = prometheus::Gauge::with_opts(self.options(name, help))?;
        gauge.set(value.into());
        Ok(self.registry.register(Box::new(gauge))?)
    }

    /// A gauge for each value of `label`.
    pub fn gauges(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (impl AsRef<str>, f64)>,
    ) -> Result<()> {
        let gauges = GaugeVec::new(self.options(name, help), &[label])?;
        for (of, value) in values {
            gauges.get_metric_with_label_values(&[of.as_ref()])?.set(value);
        }
        Ok(self.registry.register(Box::new(gauges))?)
    }

    pub fn counter(&self, name: &str, help: &str, total: u64) -> Result<()> {
        let counter = Counter::with_opts(self.options(name, help))?;
        counter.inc_by(total as f64);
        Ok(self.registry.register(Box::new(counter))?)
    }
}

impl IntoResponse for Metrics {
    fn into_response(self) -> Response {
        let text = TextEncoder::new().encode_to_string(&self.registry.gather());
        text.map(|text| ([(CONTENT_TYPE, TEXT_FORMAT)], text))
            .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
            .into_response()
    }
}

/// Answers `/metrics` on a thread of its own, one scrape at a time. `gather` may block.
///
/// A port that is taken must not keep a daemon from its work, so that is only logged.
pub fn offer(address: SocketAddr, gather: impl Fn() -> Result<Metrics> + Send + Sync + 'static) {
    start(address, gather).unwrap_or_else(|error| tracing::error!("{error:#}"));
}

fn start(
    address: SocketAddr,
    gather: impl Fn() -> Result<Metrics> + Send + Sync + 'static,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listen = || {
        let listener = TcpListener::bind(address)?;
        let _inside = runtime.enter();
        listener.set_nonblocking(true)?;
        tokio::net::TcpListener::from_std(listener)
    };
    let listener = match listen() {
        Ok(listener) => listener,
        Err(error) => {
            // The caller may be inside a runtime, where dropping another panics.
            runtime.shutdown_background();
            return Err(error).with_context(|| format!("cannot offer metrics on {address}"));
        }
    };
    let url = format!("http://{}/metrics", listener.local_addr()?);
    let gather = Arc::new(gather);
    let scrape = async move || {
        gather().map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}")))
    };
    let routes = Router::new().route("/metrics", get(scrape));
    std::thread::spawn(move || runtime.block_on(crate::http::serve(listener, routes)));
    tracing::info!(%url, "offering metrics");
    Ok(())
}
