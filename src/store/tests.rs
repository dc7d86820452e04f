use std::collections::HashMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tempfile::tempdir;

use super::*;

#[derive(Clone, Debug, Deserialize, Serialize, PartialEq)]
struct Note {
    name: String,
}

#[derive(Default)]
struct Notes(Mutex<HashMap<Id, Stamp>>);

impl Entry for Note {
    const NOUN: &str = "sticky note";

    fn id(&self) -> Id {
        Id::digest(self.name.as_bytes())
    }
}

impl View for Notes {
    type Entry = Note;

    fn apply(&self, record: &Record<Note>) -> bool {
        let mut stamps = self.0.lock();
        stamps.get(&record.id) < Some(&record.stamp) && stamps.insert(record.id, record.stamp) != Some(record.stamp)
    }

    fn forget(&self, id: Id, _: Stamp) {
        self.0.lock().remove(&id);
    }

    fn report(&self, _: &Record<Note>) {}
    fn publish(&self) {}
    fn set_complete(&self, _: bool) {}
    fn reserve(&self, _: usize) {}
}

impl Notes {
    fn holds(&self, record: &Record<Note>) -> bool {
        self.0.lock().get(&record.id) == Some(&record.stamp)
    }
}

fn record(name: &str, stamp: i64, expires: i64) -> Record<Note> {
    let target = Note { name: name.to_owned() };
    Record { id: target.id(), target, stamp: Stamp(stamp), expires }
}

#[tokio::test]
async fn each_kind_of_entry_has_a_file_of_its_own() {
    let (dir, note) = (tempdir().unwrap(), record("a", 5, NEVER));
    let log = Log::open(dir.path(), None, Arc::new(Notes::default())).await.unwrap();
    assert_eq!(log.write(note.clone()).await, Ok(None));
    assert!(dir.path().join("sticky-notes.db").exists());
    let view = Arc::new(Notes::default());
    Log::read(dir.path(), view.clone()).await.unwrap();
    assert!(view.holds(&note));
}

#[tokio::test]
async fn the_disk_keeps_the_later_stamp_and_the_later_expiry() {
    let dir = tempdir().unwrap();
    let mut disk = Disk::new(dir.path(), false);
    let before = disk.save(&[record("a", 5, 100), record("b", 5, 100), record("a", 8, 50)]).await.unwrap();
    assert_eq!(before, [None, None, Some(Stamp(5))]);
    disk.save(&[record("a", 3, 200), record("b", 5, 100)]).await.unwrap();
    let page = disk.page(&Filter { limit: 10, ..Filter::default() }, true).await.unwrap();
    let records: Vec<_> = page.into_iter().map(|(_, record)| record).collect();
    assert_eq!(records, [record("b", 5, 100), record("a", 8, 200)], "a change moves a record to the end");
}

#[tokio::test]
async fn a_sweep_drops_only_expired_records_and_frees_no_position() {
    let dir = tempdir().unwrap();
    let (mut disk, view) = (Disk::new(dir.path(), false), Notes::default());
    let (kept, gone, later) = (record("kept", 5, 100), record("gone", 5, 99), record("later", 5, 100));
    disk.save(&[kept.clone(), record("gone", 3, 99), gone.clone()]).await.unwrap();
    disk.load(&view).await.unwrap();
    disk.sweep(100, &view).await.unwrap();
    assert_eq!((view.holds(&kept), view.holds(&gone)), (true, false));
    assert_eq!(disk.find(gone.id).await.unwrap(), None);

    disk.save(std::slice::from_ref(&later)).await.unwrap();
    disk.load(&view).await.unwrap();
    assert!(view.holds(&later));
}
