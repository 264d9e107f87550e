//! What an archiver tells of itself, in its log and over HTTP.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use axum::Router;
use axum::routing::get;
use http::header::CONTENT_TYPE;
use prometheus::{Counter, Gauge, Registry, TEXT_FORMAT, TextEncoder};
use serde::Serialize;
use tokio::net::TcpListener;
use xashard_client::Error;

use super::Listing;
use crate::archive::{Destination, Span, now_us};
use crate::cli::output::note;

/// A lasting failure is logged no more often.
const REPEAT_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Monitor {
    destination: Destination,
    state: Arc<Mutex<State>>,
}

struct State {
    /// Oldest first. One that writes knows only the latest.
    spans: Vec<Span>,
    problem: Option<String>,
    /// When the last cut that the archive holds was taken, if this process took it.
    archived: Option<Instant>,
    started: Instant,
    /// When a failure was last logged, unless all has been well since.
    logged: Option<Instant>,
    failures: u64,
    gaps: u64,
}

#[derive(Serialize)]
struct Status {
    #[serde(flatten)]
    listing: Listing,
    problem: Option<String>,
}

impl Monitor {
    pub fn new(destination: Destination) -> Self {
        let (problem, started) = (Some("it is starting".into()), Instant::now());
        let (spans, archived, logged, failures, gaps) = <_>::default();
        let state = State { spans, problem, archived, started, logged, failures, gaps };
        Self { destination, state: Arc::new(Mutex::new(state)) }
    }

    pub async fn serve(&self, address: SocketAddr) -> Result<()> {
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
        let (of_status, of_metrics) = (self.clone(), self.clone());
        let status = async move || ([(CONTENT_TYPE, "application/json")], of_status.status());
        let metrics = async move || ([(CONTENT_TYPE, TEXT_FORMAT)], of_metrics.metrics());
        let routes = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/status", get(status))
            .route("/metrics", get(metrics));
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(())
    }

    pub fn show(&self, spans: Vec<Span>, gaps: u64) {
        let mut state = self.state();
        (state.spans, state.gaps) = (spans, gaps);
    }

    pub fn note_archived(&self, taken: Instant) {
        if self.state().archived.replace(taken).is_none() {
            note(format!("{} is up to date", self.destination));
        }
    }

    pub fn note_problem(&self, problem: Option<String>) {
        let mut state = self.state();
        if problem.is_none() && state.logged.take().is_some() {
            note("the archive works again");
        }
        state.problem = problem;
    }

    pub fn note_failure(&self, error: &Error) {
        let mut state = self.state();
        if state.logged.is_none_or(|logged| logged.elapsed() > REPEAT_AFTER) {
            note(format!("trying again: {}", error.message));
            state.logged = Some(Instant::now());
        }
        state.problem = Some(error.message.clone());
        state.failures += 1;
    }

    fn status(&self) -> String {
        let state = self.state();
        let status = Status { listing: Listing::of(&state.spans), problem: state.problem.clone() };
        serde_json::to_string(&status).expect("it is JSON")
    }

    fn metrics(&self) -> String {
        self.gather().expect("the names are valid")
    }

    fn gather(&self) -> prometheus::Result<String> {
        let (state, registry) =
            (self.state(), Registry::new_custom(Some("xashard_archive".into()), None)?);
        let gauge = |name: &str, help: &str, value: f64| {
            let gauge = Gauge::new(name, help)?;
            gauge.set(value);
            registry.register(Box::new(gauge))
        };
        let counter = |name: &str, help: &str, value: u64| {
            let counter = Counter::new(name, help)?;
            counter.inc_by(value as f64);
            registry.register(Box::new(counter))
        };
        let seconds = |us: u64| us as f64 / 1e6;
        // An archiver that keeps being restarted must not seem to be up to date.
        let lag = match (state.archived, state.spans.last()) {
            (Some(taken), _) => taken.elapsed().as_secs_f64(),
            (None, Some(span)) => seconds(now_us().saturating_sub(span.last.taken_us)),
            (None, None) => state.started.elapsed().as_secs_f64(),
        };
        gauge("lag_seconds", "Time since the last instant that the archive holds", lag)?;
        if let Some(Span { first, last }) = state.spans.last() {
            gauge(
                "restorable_from_seconds",
                "Unix time at which the latest span begins",
                seconds(first.taken_us),
            )?;
            gauge(
                "restorable_to_seconds",
                "Unix time at which the latest span ends",
                seconds(last.taken_us),
            )?;
        }
        counter("uploaded_bytes_total", "Bytes stored", self.destination.uploaded_bytes())?;
        counter("failures_total", "Rounds that failed", state.failures)?;
        counter("gaps_total", "Times that a shard had to start over from a new base", state.gaps)?;
        TextEncoder::new().encode_to_string(&registry.gather())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("no holder panics")
    }
}
