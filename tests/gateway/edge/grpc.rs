//! gRPC, between a real client and a real server.

use rustix::process::Signal;

use super::peers::{outcome, python, python_server};
use crate::harness::*;

const PEER: &str = "grpc_peer.py";

fn start(yaml: &str) -> (Gateway, Process) {
    let site = Site::new(yaml);
    let (server, address) = python_server(&site, PEER);
    (site.env("APP_URL", format!("h2c://{address}")).serve(), server)
}

fn call(gateway: &Gateway, method: &str, token: &str, messages: &[&str]) -> Process {
    python(&gateway.site, PEER, &[&["call", &gateway.address.to_string(), method, token], messages].concat())
}

#[test]
#[ignore = "needs grpcio"]
fn calls_streams_trailers_and_errors_pass() {
    let (gateway, _server) = start("limits: {body_timeout: 700ms}");
    let call = |method, messages| outcome(call(&gateway, method, &token_for("42"), messages));
    assert_eq!(
        call("/test.Echo/WhoAmI", &["abc"]),
        json!({"replies": ["42"], "code": "OK", "details": "", "trailers": {"spent": "3"}})
    );
    let chat = call("/test.Echo/Chat", &["a", "pause", "large", "b", "fail"]);
    assert_eq!(
        chat,
        json!({"replies": ["A", 3_000_000, "B"], "code": "NOT_FOUND", "details": "no such thing", "trailers": {}})
    );
    assert_eq!(call("/test.Echo/Missing", &["a"])["code"], "UNIMPLEMENTED");
}

#[test]
#[ignore = "needs grpcio"]
fn a_refusal_is_the_matching_grpc_status() {
    let (gateway, server) = start(
        "
        throttles: {once: 1/hour}
        routes:
          - {path: /test.Echo/WhoAmI, throttle: once}
          - {path: /test.Echo/Chat}
          - {path: /test.Admin, require: {scopes: admin}, message: 100% für Admins}
        ",
    );
    let token = token_for("42");
    let call = |method, token| outcome(call(&gateway, method, token, &["a"]));
    assert_eq!(call("/test.Echo/WhoAmI", "")["code"], "UNAUTHENTICATED");
    let denied = call("/test.Admin/Drop", &token);
    assert_eq!((&denied["code"], &denied["details"]), (&json!("PERMISSION_DENIED"), &json!("100% für Admins")));
    assert_eq!(call("/other.Service/Call", &token)["code"], "UNIMPLEMENTED");
    assert_eq!(call("/test.Echo/WhoAmI", &token)["code"], "OK");
    assert_eq!(call("/test.Echo/WhoAmI", &token)["code"], "RESOURCE_EXHAUSTED");
    drop(server);
    assert_eq!(call("/test.Echo/Chat", &token)["code"], "UNAVAILABLE");
}

#[test]
#[ignore = "needs grpcio"]
fn a_server_that_dies_mid_stream_is_unavailable() {
    let (gateway, server) = start("");
    let client = call(&gateway, "/test.Echo/Chat", &token_for("42"), &["a", "pause", "pause", "b"]);
    eventually("the stream is open", || client.stderr().contains("answered"));
    server.signal(Signal::KILL);
    assert_eq!(outcome(client)["code"], "UNAVAILABLE");
}

#[test]
#[ignore = "needs grpcio"]
fn a_stream_finishes_while_the_gateway_drains() {
    let (mut gateway, _server) = start("");
    let client = call(&gateway, "/test.Echo/Chat", &token_for("42"), &["a", "pause", "pause", "b"]);
    eventually("the stream is open", || client.stderr().contains("answered"));
    gateway.process.signal(Signal::TERM);
    let chat = outcome(client);
    assert_eq!((&chat["code"], &chat["replies"]), (&json!("OK"), &json!(["A", "B"])));
    assert!(gateway.process.wait().success());
}

#[test]
#[ignore = "needs grpcio"]
fn a_call_ends_with_its_token_whether_or_not_the_app_has_answered() {
    let (gateway, _server) = start("issuers: {app: {secret: '${JWT_SECRET}', leeway: 0s}}");
    let mut answered = call(&gateway, "/test.Echo/Chat", &token_for("42"), &["a", "wait"]);
    eventually("the call is answered", || answered.stderr().contains("answered"));
    assert!(!answered.has_exited());
    gateway.revoke(json!({"user": "42", "disable": true}));
    let ended = outcome(answered);
    assert_eq!((&ended["code"], &ended["details"]), (&json!("UNAUTHENTICATED"), &json!("User account is disabled.")));

    let unanswered =
        outcome(call(&gateway, "/test.Echo/Chat", &token(json!({"sub": "7", "exp": now() + 3.0})), &["wait"]));
    assert_eq!(
        (&unanswered["code"], &unanswered["details"]),
        (&json!("UNAUTHENTICATED"), &json!("The token has expired."))
    );
}
