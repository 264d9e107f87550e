//! Certificates and tokens. The Shards of a namespace call each other, so they share one CA and
//! one pair of tokens, besides those of the namespace's Token objects.

mod controller;
mod grants;
mod issue;
mod ring;
mod rotation;
mod secrets;
mod token_status;

pub use controller::run;
