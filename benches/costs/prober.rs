//! One user whose session is checked at a steady pace, whatever else the gateway is doing.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nostr::prelude::Keys;
use turnstr_actors::base::clock;
use turnstr_protocol::proof::nip98;

use crate::server::{APP, Server};

const PACE: Duration = Duration::from_millis(10);

pub struct Prober {
    connection: BufReader<TcpStream>,
    check: String,
}

/// The head of an answer, which must be 200.
fn head(connection: &mut BufReader<TcpStream>) -> Result<String> {
    let mut head = String::new();
    while connection.read_line(&mut head)? > 2 {}
    ensure!(head.starts_with("HTTP/1.1 200"), "refused: {head}");
    Ok(head)
}

impl Prober {
    pub fn sign_in(server: &Server) -> Result<Self> {
        let proof = nip98::header(
            &Keys::generate(),
            "POST",
            &format!("{APP}/api/auth/login"),
            None,
            clock::now().unix(),
        )?;
        let login = server.send(&format!(
            "POST /api/auth/login HTTP/1.1\r\nHost: app.localhost\r\nAuthorization: {proof}\r\n\r\n"
        ))?;
        let head = head(&mut BufReader::new(login))?;
        let cookie = head
            .split_once("set-cookie: ")
            .and_then(|(_, rest)| rest.split(';').next())
            .context("no cookie")?;
        let check = format!(
            "GET /v1/check/envoy/ HTTP/1.1\r\nHost: app.localhost\r\nX-Forwarded-Proto: http\r\nCookie: {cookie}\r\n\r\n"
        );
        Ok(Self { connection: BufReader::new(server.send("")?), check })
    }

    /// The time of each check in Unix milliseconds, with its latency from when it was due.
    pub fn probe_until(&mut self, is_over: &AtomicBool) -> Result<Vec<(u64, Duration)>> {
        let (mut due, mut checks) = (Instant::now(), Vec::new());
        while !is_over.load(Ordering::Relaxed) {
            self.connection.get_mut().write_all(self.check.as_bytes())?;
            head(&mut self.connection)?;
            checks.push((clock::now().millis(), due.elapsed()));
            due += PACE;
            thread::sleep(due.saturating_duration_since(Instant::now()));
        }
        Ok(checks)
    }
}
