//! Who may talk to the node, and how the node proves itself to others.

mod browser;
mod credentials;
mod tls;
mod tokens;

pub use browser::BrowserGuard;
pub use credentials::{CredentialFiles, Credentials, LiveCredentials};
pub use tls::names_shard;
