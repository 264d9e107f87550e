//! Serves the operator's metrics and health.

use std::time::Instant;

use axum::Router;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::get;
use axum::serve::Listener;
use http::StatusCode;
use http::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use prometheus::{Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;

use crate::health::Health;

pub async fn serve(mut listener: TcpListener, registry: Registry, health: Health) {
    let readiness = async move || match health.trouble(Instant::now()) {
        Some(trouble) => (StatusCode::SERVICE_UNAVAILABLE, trouble + "\n"),
        None => (StatusCode::OK, "ok\n".into()),
    };
    let router = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .fallback((StatusCode::NOT_FOUND, "no such path: try /metrics, /healthz or /readyz\n"))
        .with_state(registry);
    // `axum::serve` sets no timer, without which hyper keeps connections that send nothing.
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new());
    loop {
        let (stream, _) = Listener::accept(&mut listener).await;
        let service = TowerToHyperService::new(router.clone());
        tokio::spawn(builder.serve_connection(TokioIo::new(stream), service));
    }
}

async fn metrics(State(registry): State<Registry>) -> impl IntoResponse {
    match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(text) => Ok(([(CONTENT_TYPE, TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    }
}
