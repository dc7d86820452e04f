//! The gateway's own log, on standard error.

use std::io::{self, IsTerminal};
use std::sync::LazyLock;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use super::sink::Sink;
use crate::config::LogFormat;

static SINK: LazyLock<Sink> = LazyLock::new(|| Sink::new("events", io::stderr()));

pub fn start(format: Option<LogFormat>) {
    let layer = fmt::layer().with_writer(|| Event).with_target(false);
    let layer = match format_for(format, &io::stderr()) {
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
        LogFormat::Text => {
            layer.with_ansi(anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never).boxed()
        }
    };
    // Libraries may log what they were given, secrets included.
    let _ =
        tracing_subscriber::registry().with(layer).with(Targets::new().with_target("tollgate", Level::INFO)).try_init();
}

pub fn flush() {
    SINK.flush();
}

pub fn format_for(format: Option<LogFormat>, out: &impl IsTerminal) -> LogFormat {
    format.unwrap_or(if out.is_terminal() { LogFormat::Text } else { LogFormat::Json })
}

/// Takes one whole event for each write.
struct Event;

impl io::Write for Event {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        SINK.write(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
