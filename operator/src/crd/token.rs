//! A token with less than all rights.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use kube::{CustomResource, KubeSchema, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the token's holder may do. With no field set, all that an application may.
#[derive(Clone, Debug, Default, CustomResource, KubeSchema, Serialize, Deserialize)]
#[kube(
    group = "xashard.io",
    version = "v1alpha1",
    kind = "Token",
    namespaced,
    category = "xashard",
    status = "TokenStatus",
    doc = "A token for the Shards of this namespace. The Secret NAME-token holds it, and deleting the Token revokes it.",
    printcolumn(name = "Secret", type_ = "string", json_path = ".status.secretName"),
    printcolumn(name = "Read-only", type_ = "boolean", json_path = ".spec.readOnly"),
    printcolumn(
        name = "Status",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].reason"
    ),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = "1"
    ),
    validation = Rule::new("size(self.metadata.name) <= 63")
        .message("the name is too long: use at most 63 characters")
)]
#[serde(rename_all = "camelCase")]
pub struct TokenSpec {
    /// Allows no write.
    #[serde(default)]
    pub read_only: bool,
    /// The only tables that it may use. Without the list, all.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(
        length(min = 1, max = 256),
        inner(length(min = 1, max = 255), pattern(r"^[^\x00-\x1f\x7f-\x9f]*$"))
    )]
    pub tables: Option<Vec<String>>,
    /// The only Shards that it may use. Without the list, all.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(
        length(min = 1, max = 256),
        inner(length(max = 52), pattern(r"^[a-z]([a-z0-9-]*[a-z0-9])?$"))
    )]
    pub shards: Option<Vec<String>>,
}

/// Whether the token works.
#[derive(Clone, Debug, Default, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TokenStatus {
    /// The generation of the spec that this status is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: every running replica of its Shards was seen to accept the token.
    pub conditions: Vec<Condition>,
    /// The Secret with the keys `token` and `ca.crt`. Delete it to get a new token.
    pub secret_name: String,
}

impl Token {
    pub fn secret_name(&self) -> String {
        format!("{}-token", self.name_any())
    }

    pub fn covers(&self, shard: &str) -> bool {
        self.spec.shards.as_ref().is_none_or(|shards| shards.iter().any(|it| it == shard))
    }
}
