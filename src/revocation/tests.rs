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

fn record(jti: &str, stamp: i64, expires: i64) -> Record {
    let target = Target::new(RevocationKind::Jti, "app", jti);
    Record { id: target.id(), target, stamp: Stamp(stamp), expires }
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

#[tokio::test]
async fn the_store_keeps_the_later_stamp_and_the_later_expiry() {
    let dir = tempdir().unwrap();
    let mut store = Store::new(dir.path(), false);
    store.save(&[record("a", 5, 100), record("b", 5, 100), record("a", 8, 50)]).await.unwrap();
    store.save(&[record("a", 3, 200), record("b", 5, 100)]).await.unwrap();
    let page = store.page(&Filter { limit: 10, ..Filter::default() }, true).await.unwrap();
    let records: Vec<_> = page.into_iter().map(|(_, record)| record).collect();
    assert_eq!(records, [record("b", 5, 100), record("a", 8, 200)], "a change moves a record to the end");
    assert!(store.load(&Index::new()).await.unwrap());
}

#[tokio::test]
async fn a_sweep_drops_only_expired_records_and_frees_no_position() {
    let dir = tempdir().unwrap();
    let (mut store, index) = (Store::new(dir.path(), false), Index::new());
    let (kept, gone, later) = (record("kept", 5, 100), record("gone", 5, 99), record("later", 5, 100));
    store.save(&[kept.clone(), record("gone", 3, 99), gone.clone()]).await.unwrap();
    store.load(&index).await.unwrap();
    store.sweep(100, &index).await.unwrap();
    assert_eq!((index.holds(kept.id), index.holds(gone.id)), (true, false));
    assert_eq!(store.find(gone.id).await.unwrap(), None);

    store.save(std::slice::from_ref(&later)).await.unwrap();
    store.load(&index).await.unwrap();
    assert!(index.holds(later.id));
}
