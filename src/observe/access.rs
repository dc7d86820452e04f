//! The access log, on standard output: one line for each request, written in batches.

use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::Duration;

use super::sink::Sink;
use super::traffic::Outcome;
use crate::config::LogFormat;

const BATCH: usize = 128 << 10;

static SINK: LazyLock<Sink> = LazyLock::new(|| Sink::new("access", std::io::stdout()));

thread_local! {
    static WRITER: RefCell<Writer> = RefCell::default();
}

pub struct Line<'a> {
    pub unix_time: f64,
    pub id: &'a [u8],
    pub client: IpAddr,
    pub method: &'a str,
    /// Without the query, which may hold a token under any name.
    pub path: &'a str,
    pub route: Option<&'a str>,
    pub issuer: Option<&'a str>,
    pub user: Option<&'a str>,
    pub bytes: u64,
    pub total: Duration,
    pub cause: Option<&'a str>,
    pub outcome: &'a Outcome,
}

#[derive(Default)]
struct Writer {
    batch: Vec<u8>,
    /// The last second and client that were formatted, since the next line mostly has the same.
    second: (u64, String),
    client: Option<(IpAddr, String)>,
}

pub fn write(line: &Line, format: LogFormat) {
    // A request may be dropped with its thread, after the writer.
    let _ = WRITER.try_with(|writer| {
        let mut writer = writer.borrow_mut();
        match format {
            LogFormat::Json => writer.json(line),
            LogFormat::Text => writer.text(line),
        }
        if writer.batch.len() > BATCH - 1024 {
            SINK.write(std::mem::replace(&mut writer.batch, Vec::with_capacity(BATCH)));
        }
    });
}

/// Hands this worker's lines to the writing thread.
pub fn send_batch() {
    WRITER.with_borrow_mut(|writer| {
        if !writer.batch.is_empty() {
            SINK.write(std::mem::take(&mut writer.batch));
        }
    });
}

pub fn flush() {
    SINK.flush();
}

impl Writer {
    fn json(&mut self, line: &Line) {
        self.put("{\"time\":\"").time(line.unix_time).put("\",\"id\":\"").escaped(line.id);
        self.put("\",\"client\":\"").client(line.client).put("\",\"method\":\"").put(line.method);
        self.put("\",\"path\":\"")
            .escaped(line.path.as_bytes())
            .put("\",\"status\":")
            .number(line.outcome.status.into());
        self.field(",\"route\":\"", line.route).field(",\"issuer\":\"", line.issuer).field(",\"user\":\"", line.user);
        self.put(",\"bytes\":").number(line.bytes).put(",\"total_us\":").micros(line.total);
        self.put(",\"gateway_us\":").micros(line.outcome.in_gateway);
        if let Some(waited) = line.outcome.in_upstream {
            self.put(",\"upstream_us\":").micros(waited);
        }
        self.field(",\"code\":\"", line.outcome.code).field(",\"would_refuse\":\"", line.outcome.waived);
        self.field(",\"cause\":\"", line.cause).put("}\n");
    }

    fn text(&mut self, line: &Line) {
        self.time(line.unix_time)
            .put(" ")
            .client(line.client)
            .put(" ")
            .put(line.method)
            .put(" ")
            .escaped(line.path.as_bytes());
        self.put(" ").number(line.outcome.status.into()).put(" ").micros(line.total).put("us");
        if let Some(waited) = line.outcome.in_upstream {
            self.put(" upstream=").micros(waited).put("us");
        }
        self.field(" route=\"", line.route).field(" issuer=\"", line.issuer).field(" user=\"", line.user);
        self.field(" code=\"", line.outcome.code)
            .field(" would_refuse=\"", line.outcome.waived)
            .field(" cause=\"", line.cause);
        self.put(" id=").escaped(line.id).put("\n");
    }

    fn put(&mut self, text: &str) -> &mut Self {
        self.batch.extend_from_slice(text.as_bytes());
        self
    }

    fn field(&mut self, opening: &str, value: Option<&str>) -> &mut Self {
        match value {
            Some(value) => self.put(opening).escaped(value.as_bytes()).put("\""),
            None => self,
        }
    }

    fn number(&mut self, number: u64) -> &mut Self {
        self.put(itoa::Buffer::new().format(number))
    }

    fn micros(&mut self, time: Duration) -> &mut Self {
        self.number(time.as_micros() as u64)
    }

    /// A caller's text can end neither its string nor its line.
    fn escaped(&mut self, text: &[u8]) -> &mut Self {
        let is_special = |byte: u8| byte < b' ' || matches!(byte, b'"' | b'\\' | 0x7f);
        if !text.iter().fold(false, |any, &byte| any | is_special(byte)) {
            self.batch.extend_from_slice(text);
            return self;
        }
        for &byte in text {
            match byte {
                b'"' | b'\\' => self.batch.extend([b'\\', byte]),
                _ if is_special(byte) => drop(write!(self.batch, "\\u{byte:04x}")),
                _ => self.batch.push(byte),
            }
        }
        self
    }

    fn time(&mut self, unix_time: f64) -> &mut Self {
        let millis = (unix_time * 1000.0) as u64;
        if self.second.0 != millis / 1000 {
            let time = jiff::Timestamp::from_second((millis / 1000) as i64).unwrap_or_default();
            self.second = (millis / 1000, time.to_string().replace('Z', "."));
        }
        self.batch.extend_from_slice(self.second.1.as_bytes());
        self.batch.extend([100, 10, 1].map(|place| b'0' + (millis / place % 10) as u8));
        self.put("Z")
    }

    fn client(&mut self, ip: IpAddr) -> &mut Self {
        self.client.take_if(|(known, _)| *known != ip);
        let (_, text) = self.client.get_or_insert_with(|| (ip, ip.to_string()));
        self.batch.extend_from_slice(text.as_bytes());
        self
    }
}
