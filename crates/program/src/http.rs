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

/// Further ones wait.
const MAX_CONNECTIONS: usize = 256;
const LONGEST_HEAD: usize = 16 << 10;
/// For a request's head, and so also for an idle connection.
const HEAD_PATIENCE: Duration = Duration::from_secs(10);
/// Ends a client that does not take its answer.
const LONGEST_CONNECTION: Duration = Duration::from_secs(120);

/// Never returns.
pub async fn serve(listener: TcpListener, routes: Router) {
    let room = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(Duration::from_millis(200)).await;
            continue;
        };
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_PATIENCE)
            .max_buf_size(LONGEST_HEAD)
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
        tokio::spawn(async move {
            let mut connection = std::pin::pin!(connection);
            if timeout(LONGEST_CONNECTION / 2, connection.as_mut()).await.is_err() {
                connection.as_mut().graceful_shutdown();
                timeout(LONGEST_CONNECTION / 2, connection).await.ok();
            }
            drop(place);
        });
    }
}
