//! Bearer tokens: those of applications, and those of administrators and replicas.

use anyhow::ensure;
use http::HeaderMap;
use http::header::AUTHORIZATION;
use subtle::{Choice, ConstantTimeEq};
use xashard_client::{Code, Error, saved_text};

use super::credentials::cause_of;
use super::limited::LimitedTokens;
use crate::txn::{Authority, Conditions};

/// All tokens are accepted, so that a new one can overlap an old one. The first of each kind is sent.
pub struct Tokens {
    pub application: Vec<String>,
    pub admin: Vec<String>,
    limited: LimitedTokens,
}

impl Tokens {
    pub fn new(
        application: Vec<String>,
        admin: Vec<String>,
        limited: LimitedTokens,
    ) -> anyhow::Result<Self> {
        ensure!(
            !application.iter().any(|token| admin.contains(token)),
            "a token is in both token files, which would make applications administrators: give each file its own"
        );
        ensure!(
            application.iter().chain(&admin).all(|token| limited.grant(token.as_bytes()).is_none()),
            "a limited token is in another token file too, which would lift its limits: give it its own"
        );
        Ok(Self { application, admin, limited })
    }

    pub fn authorize(&self, headers: &HeaderMap, needed: Authority) -> Result<Conditions, Error> {
        let unauthorized = |message: &str| Error::new(Code::Unauthorized, message);
        let token = bearer(headers).ok_or_else(|| {
            unauthorized("the request has no token: send the header `Authorization: Bearer TOKEN`")
        })?;
        if holds(&self.admin, token) {
            return Ok(Authority::Admin.into());
        }
        let grant = match holds(&self.application, token) {
            true => None,
            false => Some(self.limited.grant(token).ok_or_else(|| {
                unauthorized("the token is not one of this shard's: get the current one")
            })?),
        };
        match needed {
            Authority::Application => Ok(Conditions { grant, ..needed.into() }),
            _ => Err(Error::new(Code::Forbidden, "this route needs the admin token")),
        }
    }
}

/// One token a line.
pub fn read_tokens(file: &[u8]) -> anyhow::Result<Vec<String>> {
    let text = saved_text(file).map_err(cause_of)?;
    let lines = text.lines().map(str::trim);
    let tokens: Vec<String> = lines.filter(|line| !line.is_empty()).map(str::to_owned).collect();
    ensure!(!tokens.is_empty(), "it holds no token: write one on each line");
    ensure!(
        tokens.iter().flat_map(|token| token.bytes()).all(|byte| byte.is_ascii_graphic()),
        "a token must be ASCII with no spaces: write one on each line"
    );
    Ok(tokens)
}

fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}

/// Its time does not depend on how much of a token matches.
fn holds(tokens: &[String], given: &[u8]) -> bool {
    tokens.iter().fold(Choice::from(0), |found, token| found | token.as_bytes().ct_eq(given)).into()
}
