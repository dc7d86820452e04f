//! Who is calling: the same answer for every kind of credential, on routes, streams, endpoints and the admin API.

mod browsers;
mod ids;
mod logging;
mod no_login;
mod recipes;
mod revoking;
mod same_user;
mod store_size;
mod streams;

use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::harness::*;
use crate::token_endpoints::site::{Login, PLAIN, With, sql};

const INVALID: &str = "401 token_invalid";
const REVOKED: &str = "401 token_revoked";
const INACTIVE: &str = "401 user_inactive";

/// Alice (2) has `alices-key`, and Bob (3) `bobs-key`.
const KEYS: &str = "CREATE TABLE authtoken_token (key varchar(40) PRIMARY KEY, user_id integer);
    INSERT INTO authtoken_token VALUES ('alices-key', 2), ('bobs-key', 3);";

/// An issuer that takes JWTs, API keys and Basic.
fn with_every_kind() -> Login {
    let site = PLAIN.site(With { users: "api_tokens: true, basic: true", ..With::default() });
    sql(&site, KEYS);
    PLAIN.serve(&site)
}

fn basic(name: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{name}:{password}")))
}

fn verdict_with(gateway: &Gateway, authorization: &str) -> String {
    gateway.get("/").header("Authorization", authorization).send().verdict()
}

fn handshake(gateway: &Gateway, path: &str) -> Request {
    gateway.get(path).header("Connection", "Upgrade").header("Upgrade", "websocket")
}

#[track_caller]
fn open(gateway: &Gateway, handshake: &Request) -> Connection {
    let mut connection = Connection::open(gateway.address);
    assert_eq!(connection.send(handshake).unwrap().status, 101);
    connection
}

/// Waits for the gateway's close frame, and gives its reason.
#[track_caller]
fn close_reason(websocket: &mut Connection) -> String {
    let mut frame = Vec::new();
    websocket.0.read_to_end(&mut frame).unwrap();
    assert_eq!((frame[0], &frame[2..4]), (0x88, &1008u16.to_be_bytes()[..]));
    String::from_utf8(frame[4..].to_vec()).unwrap()
}
