//! A stored value.

use std::fmt;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use utoipa::ToSchema;

use crate::Error;

/// Any JSON, kept as it was written, so that big numbers and the order of fields survive.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
#[serde(transparent)]
#[schema(value_type = Value)]
pub struct Json(Box<RawValue>);

impl Json {
    pub fn of(value: &impl Serialize) -> Result<Self, Error> {
        to_raw_value(value)
            .map(Self)
            .map_err(|cause| Error::invalid(format!("the value has no JSON form: {cause}")))
    }

    pub fn to<T: DeserializeOwned>(&self) -> Result<T, Error> {
        serde_json::from_str(self.as_str())
            .map_err(|cause| Error::invalid(format!("the value has another type: {cause}")))
    }

    pub fn as_str(&self) -> &str {
        self.0.get()
    }

    /// For optional fields in which `null` is a value, not an absence.
    pub(crate) fn present<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<Self>, D::Error> {
        Self::deserialize(deserializer).map(Some)
    }
}

impl From<i64> for Json {
    fn from(number: i64) -> Self {
        Self::of(&number).expect("an integer is JSON")
    }
}

impl FromStr for Json {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        serde_json::from_str(text)
            .map_err(|cause| Error::invalid(format!("the value is not JSON: {cause}")))
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl fmt::Display for Json {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}
