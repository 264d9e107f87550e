//! What a route is made of. A route's types both parse its requests and describe it in OpenAPI.

use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;
use utoipa::openapi::{RefOr, Schema};
use xashard_client::limits::{REQUEST_BYTES, VALUE_BYTES};
use xashard_client::wire::{Answer, Request};
use xashard_client::{Error, Json};

use super::body::BodyLimit;
use super::json::{read_fields, read_value};
use super::target::Target;
use crate::txn::Authority;

pub const REQUEST_LIMIT: BodyLimit = BodyLimit {
    bytes: REQUEST_BYTES,
    refusal: || too_large("request", REQUEST_BYTES, "send fewer ops at a time"),
};
/// Leaves room for UTF-16, its mark and a line end. The replica checks the value itself.
const VALUE_LIMIT: BodyLimit = BodyLimit {
    bytes: 2 * VALUE_BYTES + 6,
    refusal: || too_large("value", VALUE_BYTES, "split it over several keys"),
};

/// Adds the schemas that a type refers to, and last its own, to the list. Returns its name.
pub type Shape = fn(&mut Vec<(String, RefOr<Schema>)>) -> String;
pub type Parse = dyn Fn(&Target, &[u8]) -> Result<Request, Error> + Send + Sync;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    /// The operation id in OpenAPI, and the name in logs.
    pub name: &'static str,
    pub summary: &'static str,
    pub query: &'static [&'static str],
    pub action: Action,
}

pub enum Action {
    Call { parse: Box<Parse>, limit: BodyLimit, body: Option<Shape>, reply: Shape },
    Batch,
    Directory,
    Backup,
    Restore,
    Peer,
    Health,
    Readiness,
    Metrics,
    OpenApi,
    Page { content_type: &'static str, text: &'static str },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NoFields {}

impl Route {
    pub fn with_query(self, query: &'static [&'static str]) -> Self {
        Self { query, ..self }
    }

    /// The least authority that may use it; `None` if it needs no token. It follows from the
    /// path, so that a new route cannot be left open by oversight.
    pub fn needs(&self) -> Option<Authority> {
        match self.path.strip_prefix("/v1/")? {
            rest if rest == "peer" || rest.starts_with("admin/") => Some(Authority::Admin),
            _ => Some(Authority::Application),
        }
    }
}

impl Action {
    /// A call with a body of `B`, answered by `R`.
    pub fn with_body<B: DeserializeOwned + ToSchema + 'static, R: ToSchema>(
        request: fn(&Target, B) -> Result<Request, Error>,
    ) -> Self {
        let parse = Box::new(move |at: &Target, body: &[u8]| request(at, read_fields(body)?));
        Self::Call { parse, limit: REQUEST_LIMIT, body: Some(shape::<B>), reply: shape::<R> }
    }

    /// A call whose body is a stored value.
    pub fn with_value(request: fn(&Target, Json) -> Result<Request, Error>) -> Self {
        let parse = Box::new(move |at: &Target, body: &[u8]| request(at, read_value(body)?));
        Self::Call { parse, limit: VALUE_LIMIT, body: Some(shape::<Json>), reply: shape::<Answer> }
    }

    /// A call with no body, answered by `R`.
    pub fn bare<R: ToSchema>(request: fn(&Target) -> Result<Request, Error>) -> Self {
        let parse = Box::new(move |at: &Target, body: &[u8]| {
            read_fields(body).and_then(|NoFields {}| request(at))
        });
        Self::Call { parse, limit: REQUEST_LIMIT, body: None, reply: shape::<R> }
    }
}

pub fn shape<T: ToSchema>(schemas: &mut Vec<(String, RefOr<Schema>)>) -> String {
    T::schemas(schemas);
    schemas.push((T::name().into(), T::schema()));
    T::name().into()
}

fn too_large(thing: &str, limit: usize, advice: &str) -> Error {
    Error::too_large(format!(
        "the {thing} is larger than the limit of {} MiB: {advice}",
        limit >> 20
    ))
}
