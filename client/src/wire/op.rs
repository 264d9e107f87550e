//! The reads and writes of a branch.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{FullOp, ScanExtras};
use crate::Json;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "OpFields", into = "OpFields")]
pub struct Op {
    /// Only in `POST /v1/transactions`; the default is the shard asked.
    pub shard: Option<String>,
    pub table: String,
    pub action: Action,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Get {
        key: String,
        for_update: bool,
    },
    Put {
        key: String,
        value: Json,
    },
    Insert {
        key: String,
        value: Json,
    },
    Delete {
        key: String,
    },
    Add {
        key: String,
        by: i64,
        min: Option<i64>,
        max: Option<i64>,
    },
    /// With no `equals`, the key must be absent.
    Check {
        key: String,
        equals: Option<Json>,
    },
    Scan(Scan),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scan {
    pub prefix: Option<String>,
    pub after: Option<String>,
    pub limit: Option<usize>,
}

impl Op {
    pub fn new(table: impl Into<String>, action: Action) -> Self {
        Self { shard: None, table: table.into(), action }
    }

    pub fn get(table: impl Into<String>, key: impl Into<String>) -> Self {
        Self::new(table, Action::Get { key: key.into(), for_update: false })
    }

    pub fn put(table: impl Into<String>, key: impl Into<String>, value: impl Into<Json>) -> Self {
        Self::new(table, Action::Put { key: key.into(), value: value.into() })
    }

    pub fn delete(table: impl Into<String>, key: impl Into<String>) -> Self {
        Self::new(table, Action::Delete { key: key.into() })
    }

    pub fn add(table: impl Into<String>, key: impl Into<String>, by: i64) -> Self {
        Self::new(table, Action::Add { key: key.into(), by, min: None, max: None })
    }

    pub fn on(self, shard: impl Into<String>) -> Self {
        Self { shard: Some(shard.into()), ..self }
    }

    pub fn writes(&self) -> bool {
        matches!(
            self.action,
            Action::Put { .. } | Action::Insert { .. } | Action::Delete { .. } | Action::Add { .. }
        )
    }
}

impl Action {
    /// The one key that it touches; `None` for a scan.
    pub fn key(&self) -> Option<&str> {
        match self {
            Self::Get { key, .. }
            | Self::Put { key, .. }
            | Self::Insert { key, .. }
            | Self::Delete { key }
            | Self::Add { key, .. }
            | Self::Check { key, .. } => Some(key),
            Self::Scan(_) => None,
        }
    }
}

/// What one op gave. Which fields are present depends on the op.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct OpResult {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub found: Option<bool>,
    #[serde(default, deserialize_with = "Json::present", skip_serializing_if = "Option::is_none")]
    pub value: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rows: Option<Vec<Row>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub more: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Row {
    pub key: String,
    pub value: Json,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Page {
    pub rows: Vec<Row>,
    /// Whether rows follow. Ask for them with `after` set to the last key.
    pub more: bool,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum OpName {
    #[default]
    Get,
    Put,
    Insert,
    Delete,
    Add,
    Check,
    Scan,
}

/// An op as JSON has it. A tagged enum would not do: serde cannot keep raw values in one.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Op)]
pub struct OpFields {
    op: OpName,
    #[serde(skip_serializing_if = "Option::is_none")]
    shard: Option<String>,
    table: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    for_update: Option<bool>,
    #[serde(default, deserialize_with = "Json::present", skip_serializing_if = "Option::is_none")]
    value: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    by: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<i64>,
    #[serde(default, deserialize_with = "Json::present", skip_serializing_if = "Option::is_none")]
    equals: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    absent: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    after: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    limit: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    before: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    reverse: Option<bool>,
}

impl OpFields {
    fn take_action(&mut self) -> Result<Action, String> {
        fn need<T>(field: &mut Option<T>, name: &str) -> Result<T, String> {
            field.take().ok_or_else(|| format!("needs the field `{name}`"))
        }
        let mut key = || need(&mut self.key, "key");
        Ok(match self.op {
            OpName::Get => {
                Action::Get { key: key()?, for_update: self.for_update.take().unwrap_or_default() }
            }
            OpName::Put => Action::Put { key: key()?, value: need(&mut self.value, "value")? },
            OpName::Insert => {
                Action::Insert { key: key()?, value: need(&mut self.value, "value")? }
            }
            OpName::Delete => Action::Delete { key: key()? },
            OpName::Add => Action::Add {
                key: key()?,
                by: need(&mut self.by, "by")?,
                min: self.min.take(),
                max: self.max.take(),
            },
            OpName::Check if self.equals.is_some() == (self.absent.take() == Some(true)) => {
                return Err("needs either `equals` or `\"absent\": true`".into());
            }
            OpName::Check => Action::Check { key: key()?, equals: self.equals.take() },
            OpName::Scan => Action::Scan(Scan {
                prefix: self.prefix.take(),
                after: self.after.take(),
                limit: self.limit.take(),
            }),
        })
    }

    fn refuse_leftovers(&self) -> Result<(), String> {
        let fields = [
            ("key", self.key.is_some()),
            ("for_update", self.for_update.is_some()),
            ("value", self.value.is_some()),
            ("by", self.by.is_some()),
            ("min", self.min.is_some()),
            ("max", self.max.is_some()),
            ("equals", self.equals.is_some()),
            ("absent", self.absent.is_some()),
            ("prefix", self.prefix.is_some()),
            ("after", self.after.is_some()),
            ("limit", self.limit.is_some()),
            ("before", self.before.is_some()),
            ("reverse", self.reverse.is_some()),
        ];
        fields
            .iter()
            .find(|(_, present)| *present)
            .map_or(Ok(()), |(name, _)| Err(format!("has no field `{name}`")))
    }
}

impl TryFrom<OpFields> for Op {
    type Error = String;

    fn try_from(mut fields: OpFields) -> Result<Self, String> {
        match fields.take_action().and_then(|action| fields.refuse_leftovers().map(|()| action)) {
            Ok(action) => Ok(Self { shard: fields.shard, table: fields.table, action }),
            Err(problem) => {
                Err(format!("op `{}` {problem}", format!("{:?}", fields.op).to_lowercase()))
            }
        }
    }
}

impl From<Op> for OpFields {
    fn from(Op { shard, table, action }: Op) -> Self {
        let named =
            |op: OpName, key: Option<String>| Self { op, shard, table, key, ..Self::default() };
        match action {
            Action::Get { key, for_update } => {
                Self { for_update: for_update.then_some(true), ..named(OpName::Get, Some(key)) }
            }
            Action::Put { key, value } => {
                Self { value: Some(value), ..named(OpName::Put, Some(key)) }
            }
            Action::Insert { key, value } => {
                Self { value: Some(value), ..named(OpName::Insert, Some(key)) }
            }
            Action::Delete { key } => named(OpName::Delete, Some(key)),
            Action::Add { key, by, min, max } => {
                Self { by: Some(by), min, max, ..named(OpName::Add, Some(key)) }
            }
            Action::Check { key, equals } => Self {
                absent: equals.is_none().then_some(true),
                equals,
                ..named(OpName::Check, Some(key))
            },
            Action::Scan(Scan { prefix, after, limit }) => {
                Self { prefix, after, limit, ..named(OpName::Scan, None) }
            }
        }
    }
}

impl TryFrom<OpFields> for FullOp {
    type Error = String;

    fn try_from(mut fields: OpFields) -> Result<Self, String> {
        let scan = match fields.op {
            OpName::Scan => {
                ScanExtras::new(fields.before.take(), fields.reverse.take().unwrap_or_default())
            }
            _ => ScanExtras::default(),
        };
        Ok(Self::new(fields.try_into()?, scan))
    }
}

impl From<FullOp> for OpFields {
    fn from(FullOp { op, scan }: FullOp) -> Self {
        Self { before: scan.before, reverse: scan.reverse.then_some(true), ..op.into() }
    }
}
