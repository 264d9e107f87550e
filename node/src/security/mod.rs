//! Who may talk to the node, and how the node proves itself to others.
//!
//! `credentials` reads up to six files, and publishes what they hold as one value, again whenever
//! they change. Whoever needs a token or a certificate takes the value of the moment.
//!
//! | Question | Answered by |
//! |---|---|
//! | Is this an application or an administrator? | `tokens`, from the bearer token |
//! | Is it an application with fewer rights? | `limited`; `txn::Grant` then says what it may do |
//! | Is this a replica of my shard? | `tls`: its certificate must be valid for the shard's name |
//! | With no tokens: is this some web page at work in a browser? | `browser` |
//!
//! # Hard rules
//!
//! - **The files change as a whole or not at all.** Bad ones stop a node that is starting; one that
//!   runs keeps the last good ones.
//! - **No message quotes a token or a key**, and tokens are compared in constant time.
//! - **Both ends of a peer connection are checked**, since votes travel both ways on it.
//!
//! # Left out
//!
//! Users, rights for each key, revocation of certificates, and encryption on disk. `docs/security.md` says what
//! follows from that.

mod browser;
mod credentials;
mod limited;
mod tls;
mod tokens;

pub use browser::BrowserGuard;
pub use credentials::{CredentialFiles, Credentials, LiveCredentials};
pub use tls::names_shard;
