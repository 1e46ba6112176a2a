//! An HTTP/1 server with limits, which `axum::serve` lacks.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// Further connections wait to be accepted.
const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_SIZE: usize = 16 << 10;
/// How long a request's head may take to arrive, which also ends idle connections.
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
/// Ends a client that does not read its answer. At half of this, the connection is closed after the current request.
const MAX_CONNECTION_AGE: Duration = Duration::from_secs(120);

/// Never returns.
pub async fn serve(listener: TcpListener, routes: Router) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(200)).await;
            continue;
        };
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if timeout(MAX_CONNECTION_AGE / 2, connection.as_mut()).await.is_err() {
                connection.as_mut().graceful_shutdown();
                timeout(MAX_CONNECTION_AGE / 2, connection).await.ok();
            }
            drop(permit);
        });
    }
}
