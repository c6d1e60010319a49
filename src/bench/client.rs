//! Just enough HTTP/1.1 to send prepared bytes and read the answer. A general client costs more for
//! each request than the gateway's check does.

use std::borrow::Cow;
use std::ops::Range;

use httparse::Status;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use turnstr_actors::net::{Io, Reach, dial};
use turnstr_protocol::web::origin::Origin;

const MAX_ANSWER: usize = 64 << 20;

/// Why an operation was no success: one of the gateway's error codes, or of ours.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub Cow<'static, str>);

pub const BROKEN: Failure = Failure(Cow::Borrowed("CONNECTION_FAILED"));
/// It lifts only after minutes, so it is told from other rate limits, by the name of its setting.
pub const NEW_ACCOUNTS: Failure = Failure(Cow::Borrowed("limits.new_accounts"));
pub const UNREADABLE: Failure = Failure(Cow::Borrowed("UNREADABLE_ANSWER"));

pub struct Request(String);

impl Request {
    pub fn new(method: &str, target: &str, host: &Origin) -> Self {
        Self(format!("{method} {target} HTTP/1.1\r\n")).header("host", host.authority())
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.0.extend([name, ": ", value, "\r\n"]);
        self
    }

    pub fn end(self) -> Box<[u8]> {
        (self.0 + "\r\n").into_bytes().into()
    }

    pub fn json(self, body: &impl Serialize) -> Box<[u8]> {
        self.body("application/json", &serde_json::to_string(body).unwrap_or_default())
    }

    pub fn body(self, media_type: &str, body: &str) -> Box<[u8]> {
        let head = self
            .header("content-type", media_type)
            .header("content-length", &body.len().to_string());
        [&head.0, "\r\n", body].concat().into_bytes().into()
    }
}

/// One connection, made again after any fault.
pub struct Client<'a> {
    url: &'a Origin,
    io: Option<Box<dyn Io>>,
    buffer: Vec<u8>,
    /// The `name=value` of the last answer's cookie.
    pub cookie: String,
    /// Where the last redirect led.
    pub location: String,
}

struct Head {
    length: usize,
    failure: Option<Failure>,
    /// `None` if it comes in chunks.
    body_length: Option<usize>,
    closes: bool,
}

impl<'a> Client<'a> {
    pub fn new(url: &'a Origin) -> Self {
        Self {
            url,
            io: None,
            buffer: Vec::with_capacity(4096),
            cookie: String::new(),
            location: String::new(),
        }
    }

    async fn connect(&mut self) -> Result<(), Failure> {
        if self.io.is_none() {
            let url = self.url.as_str().parse().map_err(|_| BROKEN)?;
            self.io = Some(Box::pin(dial(&url, Reach::Anywhere)).await.map_err(|_| BROKEN)?);
        }
        Ok(())
    }

    pub async fn call<T: DeserializeOwned>(&mut self, request: &[u8]) -> Result<T, Failure> {
        serde_json::from_slice(self.send(request).await?).map_err(|_| UNREADABLE)
    }

    /// Gives the body of a 2xx answer.
    pub async fn send(&mut self, request: &[u8]) -> Result<&[u8], Failure> {
        self.connect().await?;
        // While it is out of its place, a fault or a time-out drops it.
        let mut io = self.io.take().ok_or(BROKEN)?;
        io.write_all(request).await.map_err(|_| BROKEN)?;
        io.flush().await.map_err(|_| BROKEN)?;
        self.buffer.clear();
        let head = loop {
            self.fill(&mut io, self.buffer.len() + 1).await?;
            if let Some(head) = self.parse_head()? {
                break head;
            }
        };
        let body = match head.body_length {
            Some(length) => self
                .fill(&mut io, head.length.saturating_add(length))
                .await
                .map(|()| head.length..head.length + length)?,
            None => self.join_chunks(&mut io, head.length).await?,
        };
        self.io = (!head.closes).then_some(io);
        let body = self.buffer.get(body).ok_or(UNREADABLE)?;
        match head.failure {
            None => Ok(body),
            Some(_) if String::from_utf8_lossy(body).contains(&*NEW_ACCOUNTS.0) => {
                Err(NEW_ACCOUNTS)
            }
            Some(failure) => Err(failure),
        }
    }

    async fn fill(&mut self, io: &mut Box<dyn Io>, length: usize) -> Result<(), Failure> {
        while self.buffer.len() < length {
            self.buffer.reserve(2048);
            if length > MAX_ANSWER || io.read_buf(&mut self.buffer).await.unwrap_or(0) == 0 {
                return Err(BROKEN);
            }
        }
        Ok(())
    }

    /// Takes the framing out of the buffer, so that the body stands in one piece from `start`.
    async fn join_chunks(
        &mut self,
        io: &mut Box<dyn Io>,
        start: usize,
    ) -> Result<Range<usize>, Failure> {
        let mut end = start;
        loop {
            let Status::Complete((line, size)) =
                httparse::parse_chunk_size(self.buffer.get(end..).unwrap_or_default())
                    .map_err(|_| UNREADABLE)?
            else {
                self.fill(io, self.buffer.len() + 1).await?;
                continue;
            };
            self.buffer.drain(end..end + line);
            end += size.min(MAX_ANSWER as u64) as usize;
            self.fill(io, end + 2).await?;
            self.buffer.drain(end..end + 2);
            if size == 0 {
                return Ok(start..end);
            }
        }
    }

    fn parse_head(&mut self) -> Result<Option<Head>, Failure> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        let Status::Complete(length) = response.parse(&self.buffer).map_err(|_| UNREADABLE)? else {
            return Ok(None);
        };
        let header = |name: &str| {
            response
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case(name))
                .and_then(|header| str::from_utf8(header.value).ok())
        };
        if let Some(cookie) = header("set-cookie").and_then(|cookie| cookie.split(';').next()) {
            cookie.clone_into(&mut self.cookie);
        }
        if let Some(location) = header("location") {
            location.clone_into(&mut self.location);
        }
        let status = response.code.unwrap_or_default();
        let code = || {
            header("x-turnstr-error").map_or_else(
                || format!("HTTP_{status}"),
                |code| turnstr_protocol::text::plain_line(code, 40),
            )
        };
        Ok(Some(Head {
            length,
            failure: (status / 100 != 2).then(|| Failure(code().into())),
            body_length: header("transfer-encoding").is_none().then(|| {
                header("content-length").and_then(|length| length.parse().ok()).unwrap_or(0)
            }),
            closes: header("connection").is_some_and(|value| value.eq_ignore_ascii_case("close")),
        }))
    }
}
