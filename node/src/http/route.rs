//! What a route is made of. A route's types both parse its requests and describe it in OpenAPI.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::middleware::map_response;
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, on};
use http::header::ALLOW;
use http::{Method, StatusCode, Uri};
use serde::de::DeserializeOwned;
use utoipa::ToSchema;
use xashard_client::limits::VALUE_BYTES;
use xashard_client::wire::{Answer, Extras, Request};
use xashard_client::{Code, Error, Json};

use super::admitted::{Admitted, REQUEST_LIMIT, RouteState};
use super::body::BodyLimit;
use super::handlers::{self, Parse};
use super::json::{NoFields, read_fields, read_value};
use super::openapi::{Content, json};
use super::parameters::Parameters;
use super::response::{failure, typed};
use super::routes::routes;
use super::server::Server;
use crate::txn::Authority;

/// Leaves room for UTF-16, its mark and a line end. The replica checks the value itself.
const VALUE_LIMIT: BodyLimit = BodyLimit {
    bytes: 2 * VALUE_BYTES + 6,
    refusal: || {
        Error::too_large("the value is larger than the limit of 1 MiB: split it over several keys")
    },
};

type Make<B, R = Request> = fn(&Parameters, B) -> Result<R, Error>;

#[derive(Default)]
pub struct Route {
    pub method: Method,
    pub path: &'static str,
    /// The operation id in OpenAPI, and the name in logs.
    pub name: &'static str,
    pub summary: &'static str,
    pub query: &'static [&'static str],
    pub repeats: Repeats,
    pub body: Option<Content>,
    /// `None` if it answers by changing the protocol.
    pub reply: Option<Content>,
    handler: MethodRouter<Arc<RouteState>>,
}

/// What a route makes of an `Idempotency-Key`.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Repeats {
    /// Some HTTP libraries send one with every request.
    #[default]
    KeyIgnored,
    OnceForEachKey,
    /// A repeat would do harm, and a caller must not believe otherwise.
    KeyRefused,
}

/// `line` is the method and the path.
pub fn route(line: &'static str, name: &'static str, summary: &'static str) -> Route {
    let (method, path) = line.split_once(' ').expect("a route has a method and a path");
    let method = method.parse().expect("a route has a valid method");
    Route { method, path, name, summary, ..Route::default() }
}

impl Route {
    pub fn query(self, query: &'static [&'static str]) -> Self {
        Self { query, ..self }
    }

    pub fn repeats(self, repeats: Repeats) -> Self {
        Self { repeats, ..self }
    }

    pub fn takes(self, body: Content) -> Self {
        Self { body: Some(body), ..self }
    }

    pub fn gives(self, reply: Content) -> Self {
        Self { reply: Some(reply), ..self }
    }

    pub fn to<T: 'static>(self, handler: impl Handler<T, Arc<RouteState>>) -> Self {
        let method = self.method.clone().try_into().expect("axum knows the method");
        Self { handler: on(method, handler), ..self }
    }

    /// A call with a body of `B`, answered by `R`.
    pub fn call<B: DeserializeOwned + ToSchema + 'static, R: ToSchema>(
        self,
        make: Make<B>,
    ) -> Self {
        let parse: Parse =
            Arc::new(move |at, body| Ok((make(at, read_fields(body)?)?, Extras::default())));
        self.takes(json::<B>()).gives(json::<R>()).parsed_by(parse, REQUEST_LIMIT)
    }

    /// A call whose body says more than a `Request` can hold.
    pub fn call_with_extras<B: DeserializeOwned + ToSchema + 'static>(
        self,
        make: Make<B, (Request, Extras)>,
    ) -> Self {
        let parse: Parse = Arc::new(move |at, body| make(at, read_fields(body)?));
        self.takes(json::<B>()).gives(json::<Answer>()).parsed_by(parse, REQUEST_LIMIT)
    }

    /// A call whose body is a stored value.
    pub fn call_with_value(self, make: Make<Json>) -> Self {
        let parse: Parse =
            Arc::new(move |at, body| Ok((make(at, read_value(body)?)?, Extras::default())));
        self.takes(json::<Json>()).gives(json::<Answer>()).parsed_by(parse, VALUE_LIMIT)
    }

    /// A call with no body, answered by `R`.
    pub fn bare<R: ToSchema>(self, make: fn(&Parameters) -> Result<Request, Error>) -> Self {
        let parse: Parse = Arc::new(move |at, body| {
            read_fields(body).and_then(|NoFields {}| Ok((make(at)?, at.scan_extras()?)))
        });
        self.gives(json::<R>()).parsed_by(parse, REQUEST_LIMIT)
    }

    pub fn page(self, content_type: &'static str, text: &'static str) -> Self {
        let page = move || async move { typed(content_type, text) };
        self.gives(Content(content_type, None)).to(page.layer(map_response(handlers::confine_page)))
    }

    fn parsed_by(self, parse: Parse, limit: BodyLimit) -> Self {
        self.to(move |admitted: Admitted| handlers::call(admitted, parse, limit))
    }

    /// The least authority that may use it; `None` if it needs no token. It follows from the
    /// path, so that a new admin route cannot be left open by oversight.
    pub fn needs(&self) -> Option<Authority> {
        match self.path.strip_prefix("/v1/")? {
            rest if rest == "peer" || rest.starts_with("admin/") => Some(Authority::Admin),
            _ => Some(Authority::Application),
        }
    }

    pub fn is_of_a_key(&self) -> bool {
        self.path.ends_with("{key}")
    }
}

pub fn router(server: &Arc<Server>) -> Router {
    let mut paths: BTreeMap<&str, (Vec<String>, MethodRouter)> = BTreeMap::new();
    for mut route in routes() {
        let (methods, handlers) = paths.entry(route.path).or_default();
        methods.push(route.method.to_string());
        let handler = std::mem::take(&mut route.handler);
        let state = Arc::new(RouteState { server: server.clone(), route });
        *handlers = std::mem::take(handlers).merge(handler.with_state(state));
    }
    let mut router = Router::new().fallback(async |uri: Uri| {
        let message = format!("there is no route {}: /openapi.json lists them all", uri.path());
        failure(&Error::new(Code::NotFound, message))
    });
    for (path, (methods, mut handlers)) in paths {
        let allowed = methods.join(", ");
        let wrong_method = move |method: Method, uri: Uri| async move {
            let message = format!("{} does not take {method}: use {allowed}", uri.path());
            let refusal = failure(&Error::invalid(message));
            (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, allowed)], refusal).into_response()
        };
        // axum would answer HEAD by doing all the work of a GET, even of a backup.
        if path.starts_with("/v1/") {
            handlers = handlers.head(wrong_method.clone());
        }
        let handlers = handlers.fallback(wrong_method);
        // axum's last parameter is never empty, but a key may be, and a name is refused as such.
        if let Some((start, _)) = path.rsplit_once('{').filter(|_| path.ends_with('}')) {
            router = router.route(start, handlers.clone());
        }
        router = router.route(&path.replace("{key}", "{*key}"), handlers);
    }
    router.with_state(())
}
