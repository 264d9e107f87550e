//! Certificates and tokens. The Shards of a namespace call each other, so they share one CA and
//! one pair of tokens.

mod controller;
mod issue;
mod ring;
mod rotation;
mod secrets;

pub use controller::run;
