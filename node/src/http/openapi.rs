//! The OpenAPI document, made from the table of routes and the wire types.

use serde_json::{Map, Value, json};
use utoipa::ToSchema;
use utoipa::openapi::{RefOr, Schema};
use xashard_client::ErrorBody;
use xashard_client::limits::{IDEMPOTENCY_KEY_BYTES, KEY_BYTES, TABLE_NAME_BYTES};

use super::response::JSON;
use super::route::{Repeats, Route};
use super::routes::routes;
use crate::txn::Authority;

type Schemas = Vec<(String, RefOr<Schema>)>;

/// A media type, and perhaps a function that lists the schemas which a type refers to, and last
/// its own.
#[derive(Clone, Copy)]
pub struct Content(pub &'static str, pub Option<fn(&mut Schemas)>);

pub fn json<T: ToSchema>() -> Content {
    let add_schemas = |schemas: &mut Schemas| {
        T::schemas(schemas);
        schemas.push((T::name().into(), T::schema()));
    };
    Content(JSON, Some(add_schemas))
}

const FAILURES: [(&str, &str); 8] = [
    ("400", "XAER_INVAL: bad input. Nothing changed."),
    ("401", "UNAUTHORIZED: the token is missing or wrong."),
    ("403", "FORBIDDEN: the caller may not do this."),
    ("404", "XAER_NOTA or NOT_FOUND: there is no such branch, key, table or shard."),
    ("409", "XAER_PROTO, XAER_DUPID, XA_RB* or XA_HEUR*: the state forbids it."),
    ("413", "XAER_INVAL: the input is past a limit. Nothing changed."),
    ("429", "XAER_RMFAIL: overload. Nothing changed."),
    ("503", "XAER_RMFAIL: unavailable. The outcome is unknown unless `safe_to_retry` is set."),
];

/// The identifiers' text forms, which their own parsers check.
const PATTERNS: [(&str, &str); 3] =
    [("Gtid", "^.{1,64}:[0-9]+$"), ("MemberId", "^[0-9a-f]{16}$"), ("Secret", "^[0-9a-f]{32}$")];

pub fn document() -> Value {
    let mut schemas = Schemas::new();
    let mut paths = json!({});
    for route in &routes() {
        paths[route.path][route.method.as_str().to_lowercase()] = operation(route, &mut schemas);
    }
    let error = describe(json::<ErrorBody>(), &mut schemas);
    let failures: Map<String, Value> = FAILURES
        .iter()
        .map(|(status, text)| (status.to_string(), json!({"description": text, "content": error})))
        .collect();
    let mut schemas: Map<String, Value> =
        schemas.into_iter().map(|(name, schema)| (name, json!(schema))).collect();
    for (name, pattern) in PATTERNS {
        schemas[name]["pattern"] = pattern.into();
    }
    let owner =
        "For a key of a sharded table that was sent to the wrong shard: the one that owns it.";
    schemas["ErrorBody"]["properties"]["owner"] = json!({"type": "string", "description": owner});
    let bearer = |text: &str| json!({"type": "http", "scheme": "bearer", "description": text});
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "xashard",
            "description": env!("CARGO_PKG_DESCRIPTION"),
            "version": env!("CARGO_PKG_VERSION"),
            "license": {"name": env!("CARGO_PKG_LICENSE")},
        },
        "paths": paths,
        "components": {
            "schemas": schemas,
            "responses": failures,
            "securitySchemes": {
                "token": bearer("An application token or an admin token, if the node has tokens."),
                "admin_token": bearer("An admin token, if the node has tokens."),
            },
        },
    })
}

fn operation(route: &Route, schemas: &mut Schemas) -> Value {
    let mut operation = json!({"operationId": route.name, "summary": route.summary});
    let in_path =
        route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let conditions: &[&str] =
        if route.is_of_a_key() { &["If-Match", "If-None-Match"] } else { &[] };
    let key = (route.repeats == Repeats::OnceForEachKey).then_some(&"Idempotency-Key");
    let parameters: Vec<Value> = in_path
        .map(|name| parameter(route, name, "path"))
        .chain(route.query.iter().map(|name| parameter(route, name, "query")))
        .chain(conditions.iter().chain(key).map(|name| parameter(route, name, "header")))
        .collect();
    if !parameters.is_empty() {
        operation["parameters"] = parameters.into();
    }

    if let Some(body) = route.body {
        let content = describe(body, schemas);
        // An empty body is `{}`, so a body of JSON is needed only if one of its fields is.
        let has_required = schemas.last().is_some_and(|(_, it)| json!(it)["required"].is_array());
        operation["requestBody"] =
            json!({"required": body.0 != JSON || has_required, "content": content});
    }
    let responses = &mut operation["responses"];
    let (success, reply) =
        route.reply.map_or(("101", json!({})), |reply| ("200", describe(reply, schemas)));
    responses[success] = json!({"description": "Done.", "content": reply});
    if route.is_of_a_key() {
        responses["412"] = json!({
            "description": "XA_RBINTEGRITY: the condition does not hold. Nothing changed.",
            "content": describe(json::<ErrorBody>(), schemas),
        });
    }
    if route.query.contains(&"snapshot") {
        responses["410"] = json!({
            "description": "XA_RBTIMEOUT: the snapshot is gone.",
            "content": describe(json::<ErrorBody>(), schemas),
        });
    }
    if route.is_of_a_key() && route.method == "GET" {
        let tag =
            json!({"ETag": {"description": "The value's tag.", "schema": {"type": "string"}}});
        responses["304"] = json!({"description": "If-None-Match names the value.", "headers": tag});
        responses["200"]["headers"] = tag;
    }

    let needs = route.needs();
    for (status, _) in FAILURES {
        if needs.is_some() || ["400", "503"].contains(&status) {
            operation["responses"][status] =
                json!({"$ref": format!("#/components/responses/{status}")});
        }
    }
    if let Some(authority) = needs {
        let scheme = if matches!(authority, Authority::Admin) { "admin_token" } else { "token" };
        operation["security"] = json!([{scheme: []}]);
    }
    operation
}

fn describe(Content(media_type, add_schemas): Content, schemas: &mut Schemas) -> Value {
    let Some(add_schemas) = add_schemas else { return json!({media_type: {}}) };
    add_schemas(schemas);
    let (name, _) = schemas.last().expect("a type has a schema");
    json!({media_type: {"schema": {"$ref": format!("#/components/schemas/{name}")}}})
}

fn parameter(route: &Route, name: &str, place: &str) -> Value {
    let key = json!({"type": "string", "maxLength": KEY_BYTES});
    let text = json!({"type": "string"});
    let number = json!({"type": "integer", "minimum": 0, "maximum": u64::MAX});
    let (description, schema) = match name {
        "xid" => (
            "GTRID[,BQUAL[,FORMAT]]. Do not encode the commas: %2C is a byte of a part.",
            json!({"type": "string", "examples": ["order-17"]}),
        ),
        "gtrid" => ("The transaction.", json!({"type": "string", "examples": ["order-17"]})),
        "table" => (
            "The table's name.",
            json!({"type": "string", "minLength": 1, "maxLength": TABLE_NAME_BYTES}),
        ),
        "key" => ("The key, as percent-encoded UTF-8.", key),
        "prefix" => ("Only keys that start with this.", key),
        "after" if route.name == "changes" => {
            ("A cursor, or a snapshot's token. The default is now.", text)
        }
        "after" => ("Only keys after this one.", key),
        "before" => ("Only keys before this one.", key),
        "reverse" => ("The last key comes first.", json!({"type": "boolean", "default": false})),
        "token" => ("The snapshot's token.", text),
        "snapshot" => {
            ("Read at the snapshot with this token, or with `true` at one of its own.", text)
        }
        "id" => ("The transaction, as its beginning named it.", text),
        "shard" => ("The shard that is meant. The default is the one asked.", text),
        "Idempotency-Key" => (
            "However often the request is sent with this text, it takes effect once.",
            json!({"type": "string", "minLength": 1, "maxLength": IDEMPOTENCY_KEY_BYTES}),
        ),
        "limit" => (
            "The most to list. A page may be cut shorter.",
            json!({"type": "integer", "minimum": 1}),
        ),
        "consistency" => (
            "`stale` reads the replica asked.",
            json!({"type": "string", "enum": ["linearizable", "stale"]}),
        ),
        "min_gtid" => (
            "The event to wait for, with consistency=stale.",
            json!({"$ref": "#/components/schemas/Gtid"}),
        ),
        "If-Match" => ("Only if the value has one of these tags, or with `*` any.", text),
        "If-None-Match" => {
            ("Only if the value has none of these tags, or with `*` is absent.", text)
        }
        "conditional" => (
            "Does nothing here. A replica too old to heed If-Match, If-None-Match or Idempotency-Key refuses it.",
            text,
        ),
        "from" => ("The number of the first event to list.", number),
        "at" => ("The number of the event to wait for.", number),
        "level" => (
            "The shard's first level. The default is the highest that its first members support.",
            json!({"type": "integer", "minimum": 1}),
        ),
        "replicas" => (
            "How many voters the shard must reach before it takes writes.",
            json!({"type": "integer", "minimum": 1, "maximum": 9, "default": 1}),
        ),
        _ => unreachable!("the parameter {name} is not described"),
    };
    json!({
        "name": name,
        "in": place,
        "required": place == "path",
        "description": description,
        "schema": schema,
    })
}
