//! Between the stored types and the API's types of the same names.
//!
//! A field or a variant that is added on one side fails to compile here, and so reaches the other
//! only by choice.

use xashard_client::wire;

use crate::format;

macro_rules! both_ways {
    ($convert:ident $name:ident $parts:tt) => {
        $convert!(wire, format, $name, $parts);
        $convert!(format, wire, $name, $parts);
    };
}

macro_rules! fields {
    ($from:ident, $to:ident, $name:ident, { $($field:ident),* }) => {
        impl From<$from::$name> for $to::$name {
            fn from($from::$name { $($field),* }: $from::$name) -> Self {
                Self { $($field),* }
            }
        }
    };
}

macro_rules! variants {
    ($from:ident, $to:ident, $name:ident, { $($variant:ident),* }) => {
        impl From<$from::$name> for $to::$name {
            fn from(value: $from::$name) -> Self {
                match value {
                    $($from::$name::$variant => Self::$variant),*
                }
            }
        }
    };
}

both_ways!(fields Home { shard, uid });
both_ways!(fields Participant { shard, gtid });
both_ways!(fields Directory { shards });
both_ways!(variants Outcome { Committed, RolledBack });
both_ways!(variants EngineKind { Btree, Lsm });
