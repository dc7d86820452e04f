//! MySQL's connection phase: the greeting, TLS and the password.

use std::io;

use aws_lc_rs::digest::{Algorithm, SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use tokio::io::BufReader;

use super::settings::Settings;
use super::wire::{Fields, MAX_PAYLOAD, Wire, WireError};
use crate::users::sql::database::NO_TLS;
use crate::users::sql::database::endpoint::Endpoint;

const LONG_PASSWORD: u32 = 1;
const WITH_DATABASE: u32 = 1 << 3;
const PROTOCOL_41: u32 = 1 << 9;
const SSL: u32 = 1 << 11;
const SECURE_CONNECTION: u32 = 1 << 15;
const MULTI_STATEMENTS: u32 = 1 << 16;
const MULTI_RESULTS: u32 = 1 << 17;
const PLUGIN_AUTH: u32 = 1 << 19;
const UTF8MB4: u8 = 45;

const NATIVE: &str = "mysql_native_password";
const CACHING_SHA2: &str = "caching_sha2_password";
const SHA2: &str = "sha256_password";

struct Greeting {
    is_mariadb: bool,
    offers_tls: bool,
    nonce: Vec<u8>,
    plugin: &'static str,
}

/// Also tells whether the server is MariaDB.
pub async fn log_in(settings: &Settings, endpoint: &Endpoint, with_tls: bool) -> Result<(Wire, bool), WireError> {
    let mut wire = Wire { stream: BufReader::new(endpoint.dial().await?), sequence: 0 };
    let greeting = Greeting::parse(&wire.receive().await?)?;
    let mut capabilities = LONG_PASSWORD | PROTOCOL_41 | SECURE_CONNECTION | PLUGIN_AUTH;
    capabilities |= WITH_DATABASE | MULTI_RESULTS | if with_tls { SSL } else { 0 };
    if settings.init_command.as_ref().is_some_and(|command| command.contains(';')) {
        capabilities |= MULTI_STATEMENTS;
    }
    let mut reply = [&capabilities.to_le_bytes()[..], &MAX_PAYLOAD.to_le_bytes(), &[UTF8MB4], &[0; 23]].concat();
    if with_tls {
        if !greeting.offers_tls {
            return Err(io::Error::other(NO_TLS).into());
        }
        wire.send(&reply).await?;
        // This drops the buffer, so that nothing which came in the clear passes as protected.
        wire.stream = BufReader::new(settings.tls.handshake(endpoint, wire.stream.into_inner()).await?);
    }
    let password = Password { text: &settings.password, is_private: with_tls || matches!(endpoint, Endpoint::Unix(_)) };
    let proof = password.proof(greeting.plugin, &greeting.nonce)?;
    reply.extend([settings.user.as_bytes(), &[0, proof.len() as u8], &proof].concat());
    reply.extend([settings.database.as_bytes(), &[0], greeting.plugin.as_bytes(), &[0]].concat());
    wire.send(&reply).await?;
    loop {
        match &wire.receive().await?[..] {
            [0, ..] => return Ok((wire, greeting.is_mariadb)),
            // The account has another plugin than the server's default.
            [0xFE, rest @ ..] => {
                let mut fields = Fields(rest);
                let plugin = String::from_utf8_lossy(fields.terminated());
                wire.send(&password.proof(&plugin, fields.0.get(..20).unwrap_or_default())?).await?;
            }
            // The answers of caching_sha2_password: it knew the proof, or it needs the password itself.
            [1, 3] => {}
            [1, 4] => wire.send(&password.in_the_clear(CACHING_SHA2)?).await?,
            _ => return Err(WireError::Malformed),
        }
    }
}

impl Greeting {
    fn parse(payload: &[u8]) -> Result<Self, WireError> {
        let mut fields = Fields(payload.strip_prefix(&[10]).ok_or(WireError::Malformed)?);
        let is_mariadb = String::from_utf8_lossy(fields.terminated()).contains("MariaDB");
        let (_connection, nonce_start, _filler) = (fields.bytes(4)?, fields.bytes(8)?, fields.bytes(1)?);
        let offers_tls = fields.integer(2)? as u32 & SSL != 0;
        let (_other_flags, nonce_end, _filler) = (fields.bytes(16)?, fields.bytes(12)?, fields.terminated());
        let plugin = if fields.terminated() == CACHING_SHA2.as_bytes() { CACHING_SHA2 } else { NATIVE };
        Ok(Self { is_mariadb, offers_tls, nonce: [nonce_start, nonce_end].concat(), plugin })
    }
}

struct Password<'a> {
    text: &'a str,
    /// Whether nobody else can read the connection.
    is_private: bool,
}

impl Password<'_> {
    fn proof(&self, plugin: &str, nonce: &[u8]) -> io::Result<Vec<u8>> {
        let masked = |hash: &'static Algorithm, salted: &dyn Fn(&[u8]) -> Vec<u8>| {
            let once = digest(hash, self.text.as_bytes());
            let mask = digest(hash, &salted(digest(hash, once.as_ref()).as_ref()));
            once.as_ref().iter().zip(mask.as_ref()).map(|(own, mask)| own ^ mask).collect()
        };
        match plugin {
            NATIVE | CACHING_SHA2 | SHA2 if self.text.is_empty() => Ok(Vec::new()),
            NATIVE => Ok(masked(&SHA1_FOR_LEGACY_USE_ONLY, &|twice| [nonce, twice].concat())),
            CACHING_SHA2 => Ok(masked(&SHA256, &|twice| [twice, nonce].concat())),
            SHA2 => self.in_the_clear(plugin),
            _ => Err(io::Error::other(format!("the account's plugin {plugin} is not supported"))),
        }
    }

    fn in_the_clear(&self, plugin: &str) -> io::Result<Vec<u8>> {
        match self.is_private {
            true => Ok([self.text.as_bytes(), &[0]].concat()),
            false => Err(io::Error::other(format!("an account with {plugin} needs TLS or a socket"))),
        }
    }
}
