use std::collections::HashMap;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tempfile::tempdir;

use super::disk::Disk;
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
    let mut disk = Disk::open(dir.path(), false, Arc::new(Notes::default())).unwrap();
    let before = disk.save(&[record("a", 5, 100), record("b", 5, 100), record("a", 8, 50)]).unwrap();
    assert_eq!(before, [None, None, Some(Stamp(5))]);
    disk.save(&[record("a", 3, 200), record("b", 5, 100)]).unwrap();
    let page = disk.page(&Filter { limit: 10, ..Filter::default() }, true).unwrap();
    let records: Vec<_> = page.into_iter().map(|(_, record)| record).collect();
    assert_eq!(records, [record("b", 5, 100), record("a", 8, 200)], "a change moves a record to the end");
    assert_eq!(disk.generation(), 0);
}

#[test]
fn upkeep_drops_only_expired_records_from_every_process_and_frees_no_position() {
    let (dir, views) = (tempdir().unwrap(), [(); 2].map(|()| Arc::new(Notes::default())));
    let [mut first, mut second] = views.clone().map(|view| Disk::open(dir.path(), false, view).unwrap());
    let (kept, gone, later) = (record("kept", 5, 110), record("gone", 5, 99), record("later", 5, 110));
    first.save(&[kept.clone(), record("gone", 3, 99), gone.clone()]).unwrap();
    second.maintain(99).unwrap();
    assert!(views[1].holds(&gone));
    for now in [100, 110] {
        first.maintain(now).unwrap();
        second.maintain(now).unwrap();
    }
    assert_eq!(first.find(gone.id).unwrap(), None);
    first.save(std::slice::from_ref(&later)).unwrap();
    second.maintain(110).unwrap();
    for view in views {
        assert_eq!([&kept, &gone, &later].map(|record| view.holds(record)), [true, false, true]);
    }
    assert_eq!((first.generation(), second.generation()), (0, 0));
}

#[test]
fn a_change_by_the_first_release_leaves_the_file_sound() {
    let (dir, view) = (tempdir().unwrap(), Arc::new(Notes::default()));
    let mut disk = Disk::open(dir.path(), false, view.clone()).unwrap();
    disk.save(&[record("a", 5, NEVER)]).unwrap();
    let file = rusqlite::Connection::open(Disk::<Notes>::path(dir.path())).unwrap();
    let lift = "INSERT INTO records (id, stamp, checksum, expires, target)
                SELECT id, stamp + 1, checksum + 1, expires, target FROM records WHERE true
                ON CONFLICT (id) DO UPDATE SET seq = excluded.seq, checksum = excluded.checksum, stamp = excluded.stamp";
    file.execute_batch(lift).unwrap();
    disk.maintain(0).unwrap();
    assert!(view.holds(&record("a", 6, NEVER)));
    assert_eq!(file.query_row("SELECT count(digest) FROM records", [], |row| row.get(0)), Ok(1));
}
