//! The servers under test, each a process on one core.

use std::ffi::OsStr;
use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";
pub const APP: &str = "http://app.localhost";
pub const CLIENT_SECRET: &str = "a secret that only the benchmark uses";

/// `TURNSTR_BIN` measures another build.
pub fn turnstr() -> String {
    std::env::var("TURNSTR_BIN").unwrap_or_else(|_| env!("CARGO_BIN_EXE_turnstr").into())
}

pub fn pinned(core: &str, program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", core]).arg(program);
    command
}

/// Ends when dropped.
pub struct Process(pub Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Server {
    process: Process,
    pub port: u16,
    _folder: TempDir,
}

fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// On the build's own disk, since a commit to /tmp may never reach one.
fn folder() -> Result<TempDir> {
    Ok(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?)
}

fn merge(base: &mut Value, patch: Value) {
    match (base, patch) {
        (Value::Object(base), Value::Object(patch)) => {
            for (key, value) in patch {
                merge(base.entry(key).or_insert(Value::Null), value);
            }
        }
        (base, patch) => *base = patch,
    }
}

impl Server {
    fn start(command: &mut Command, port: u16, folder: TempDir) -> Result<Self> {
        let log = folder.path().join("log");
        let mut process =
            Process(command.stdout(Stdio::null()).stderr(fs::File::create(&log)?).spawn()?);
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            ensure!(
                process.0.try_wait()?.is_none(),
                "{command:?} did not start: {}",
                fs::read_to_string(&log)?
            );
            thread::sleep(Duration::from_millis(20));
        }
        Ok(Self { process, port, _folder: folder })
    }

    /// One worker and one verifier. Limits are on but out of reach, and all else is as by default.
    pub fn gateway(patch: Value) -> Result<Self> {
        Self::gateway_on(SERVER_CORE, patch)
    }

    pub fn gateway_on(cores: &str, patch: Value) -> Result<Self> {
        let (port, folder) = (free_port()?, folder()?);
        let mut settings = json!({
            "server": {"listen": format!("127.0.0.1:{port}"), "admin_listen": format!("127.0.0.1:{}", free_port()?), "workers": 1, "verifiers": 1},
            "limits": {"per_ip": "10000000/s", "per_pubkey": "10000000/s", "new_accounts": "10000000/s"},
            "login": {"max_pending_per_ip": 10_000},
            "relays": {"max_connections_per_ip": 10_000, "per_connection": "10000000/s"},
            "apps": {"app": {"origins": [APP], "allow": ["*"]}},
        });
        merge(&mut settings, patch);
        let file = folder.path().join("turnstr.json");
        fs::write(&file, settings.to_string())?;
        Self::start(pinned(cores, turnstr()).args(["serve", "--config"]).arg(file), port, folder)
    }

    /// A gateway whose app is the OpenID Connect client that `turnstr bench` plays.
    pub fn provider() -> Result<Self> {
        let client = json!({"secret": CLIENT_SECRET, "redirect_uris": [format!("{APP}/callback")]});
        Self::gateway(json!({"apps": {"app": {"oidc": client}}}))
    }

    pub fn baseline() -> Result<Self> {
        let port = free_port()?;
        Self::start(
            pinned(SERVER_CORE, std::env::current_exe()?).args(["baseline", &port.to_string()]),
            port,
            folder()?,
        )
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Opens a connection, and writes `text` to it.
    pub fn send(&self, text: &str) -> Result<TcpStream> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port))?;
        stream.set_read_timeout(Some(Duration::from_secs(60)))?;
        stream.write_all(text.as_bytes())?;
        Ok(stream)
    }

    fn read(&self, file: &str) -> Result<String> {
        Ok(fs::read_to_string(format!("/proc/{}/{file}", self.process.0.id()))?)
    }

    /// User and system time of all its threads, which Linux counts in hundredths of a second.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let stat = self.read("stat")?;
        let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
        Ok(fields.map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
    }

    /// `VmRSS` is the resident memory now, and `VmHWM` at its peak.
    pub fn megabytes(&self, field: &str) -> Result<f64> {
        let status = self.read("status")?;
        let line = status.lines().find(|line| line.starts_with(field)).context("no such field")?;
        Ok(line.split_whitespace().nth(1).unwrap_or_default().parse::<f64>()? * 1024.0 / 1e6)
    }

    /// Waits until it has used no CPU for a while.
    pub fn settle(&self) -> Result<()> {
        let (started, mut last) = (Instant::now(), -1.0);
        while self.cpu_seconds()? > last + 0.015 && started.elapsed() < Duration::from_secs(30) {
            last = self.cpu_seconds()?;
            thread::sleep(Duration::from_secs(1));
        }
        Ok(())
    }
}
