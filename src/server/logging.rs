//! Structured logs on standard error, written by a thread of their own.

use std::io::{self, IsTerminal};
use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use turnstr_actors::base::settings::{Log, LogFormat, LogLevel};
use turnstr_actors::base::telemetry::{Metrics, Sink};

pub fn start(settings: &Log, metrics: &Metrics) -> io::Result<Arc<Sink>> {
    let sink = Sink::start(Box::new(io::stderr()), metrics)?;
    let level = match settings.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
        LogLevel::Trace => LevelFilter::TRACE,
    };
    // Libraries log what strangers send, secrets included, so they are kept silent.
    let targets = Targets::new()
        .with_target("turnstr", level)
        .with_target("actix_server", LevelFilter::ERROR);
    let lines = tracing_subscriber::fmt::layer().with_writer(sink.clone()).with_target(false);
    let is_text = settings.format == LogFormat::Text
        || (settings.format == LogFormat::Auto && io::stderr().is_terminal());
    let lines = if is_text { lines.boxed() } else { lines.json().flatten_event(true).boxed() };
    tracing_subscriber::registry()
        .with(lines)
        .with(targets)
        .try_init()
        .map_err(io::Error::other)?;
    Ok(sink)
}
