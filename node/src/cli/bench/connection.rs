//! The least HTTP that a benchmark needs: one write and, as a rule, one read for a request.

use std::fmt::{self, Write};
use std::io;

use bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use xashard_client::{Access, Address, Error, Stream, refusal};

pub struct BareConnection {
    address: Address,
    access: Access,
    stream: Option<Box<dyn Stream>>,
    /// The headers that every request has.
    headers: String,
    request: String,
    response: Vec<u8>,
}

impl BareConnection {
    pub async fn open(address: &Address, access: &Access) -> anyhow::Result<Self> {
        let mut headers = format!("host: {}\r\n", address.authority());
        if let Some(authorization) = access.authorization() {
            write!(headers, "authorization: {}\r\n", authorization.to_str()?)?;
        }
        Ok(Self {
            stream: Some(address.connect(access.tls()).await?),
            address: address.clone(),
            access: access.clone(),
            headers,
            request: String::new(),
            response: Vec::with_capacity(1024),
        })
    }

    /// Posts `body` to the path that `parts` spell. It reconnects if the last request broke off.
    pub async fn post(
        &mut self,
        parts: &[&str],
        idempotency_key: Option<u128>,
        body: &str,
    ) -> Result<(), Error> {
        self.request.clear();
        self.request.push_str("POST ");
        self.request.extend(parts.iter().copied());
        self.request.push_str(" HTTP/1.1\r\n");
        if let Some(key) = idempotency_key {
            let _ = write!(self.request, "idempotency-key: {key:032x}\r\n");
        }
        let _ =
            write!(self.request, "{}content-length: {}\r\n\r\n{body}", self.headers, body.len());
        let mut stream = match self.stream.take() {
            Some(stream) => stream,
            None => self
                .address
                .connect(self.access.tls())
                .await
                .map_err(|cause| Error::unavailable(self.explain(cause)))?,
        };
        let (status, body_at) = self
            .exchange(&mut stream)
            .await
            .map_err(|cause| Error::outcome_unknown(self.explain(cause)))?;
        self.stream = Some(stream);
        if status == 200 {
            return Ok(());
        }
        let mut response = http::Response::new(Bytes::copy_from_slice(&self.response[body_at..]));
        *response.status_mut() = status.try_into().unwrap_or_default();
        Err(refusal(&response))
    }

    /// Returns the status, and where the body starts.
    async fn exchange(&mut self, stream: &mut Box<dyn Stream>) -> io::Result<(u16, usize)> {
        stream.write_all(self.request.as_bytes()).await?;
        stream.flush().await?;
        self.response.clear();
        loop {
            if stream.read_buf(&mut self.response).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if let Some(whole) = parse(&self.response)? {
                return Ok(whole);
            }
        }
    }

    fn explain(&self, cause: impl fmt::Display) -> String {
        format!("the connection to {} failed: {cause}", self.address)
    }
}

/// `None` until the whole answer is there.
fn parse(bytes: &[u8]) -> io::Result<Option<(u16, usize)>> {
    let mut headers = [httparse::EMPTY_HEADER; 16];
    let mut head = httparse::Response::new(&mut headers);
    let httparse::Status::Complete(body_at) = head.parse(bytes).map_err(io::Error::other)? else {
        return Ok(None);
    };
    let length =
        head.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
    let length: Option<usize> =
        length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
    let length = length.ok_or_else(|| io::Error::other("the answer has no length"))?;
    Ok(head.code.filter(|_| bytes.len() - body_at >= length).map(|status| (status, body_at)))
}
