use std::fs;

use futures_util::future::join_all;
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use super::*;

fn token(claims: Value) -> Subject {
    let signed = claims.to_string();
    Subject::of_jwt("app", Some("42"), claims.as_object().unwrap(), signed.as_bytes(), Lifetimes::default())
}

async fn open(dir: &TempDir) -> Arc<Revocations> {
    Revocations::open(dir.path(), None).await.unwrap()
}

#[tokio::test]
async fn of_many_who_spend_one_token_exactly_one_is_first() {
    let dir = tempdir().unwrap();
    let revocations = open(&dir).await;
    let refresh = token(json!({"jti": "a"}));
    let firsts = join_all((0..50).map(|_| revocations.spend(&refresh))).await;
    assert_eq!(firsts.into_iter().filter(|first| *first.as_ref().unwrap()).count(), 1);
    assert!(matches!(revocations.check(&refresh), Err(Refusal::Revoked)));
    assert!(!open(&dir).await.spend(&refresh).await.unwrap());
}

#[tokio::test]
async fn spending_a_token_leaves_its_successors() {
    let dir = tempdir().unwrap();
    let revocations = open(&dir).await;
    assert!(revocations.spend(&token(json!({"jti": "a", "iat": 1}))).await.unwrap());
    for successor in [json!({"jti": "b", "orig_jti": "a"}), json!({"jti": "a", "iat": 2})] {
        assert!(revocations.check(&token(successor)).is_ok());
    }
}

#[tokio::test]
async fn a_reader_creates_nothing_and_sees_what_the_gateway_wrote() {
    let dir = tempdir().unwrap();
    let revocations = open(&dir).await;
    Revocations::read_only(dir.path()).await.unwrap();
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
    revocations.revoke(&token(json!({"jti": "a"}))).await.unwrap();
    assert!(Revocations::read_only(dir.path()).await.unwrap().check(&token(json!({"jti": "a"}))).is_err());
}
