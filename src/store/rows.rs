//! A record as a row of the file. Every row that is read is checked against its checksums.

use rusqlite::{Connection, Params, Row, params};

use super::file::{self, StoreError};
use super::record::{Entry, Id, Record, Stamp};
use crate::digest::fingerprint;

/// A record with its `seq`, which rises with every change.
pub type Placed<E> = (i64, Record<E>);

/// Hands over the rows that `rest` of the statement selects.
pub fn each<E: Entry>(
    connection: &Connection,
    rest: &str,
    parameters: impl Params,
    mut visit: impl FnMut(Placed<E>) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let digest = if file::has_digests(connection)? { "digest" } else { "NULL" };
    let sql = format!("SELECT seq, id, stamp, expires, target, checksum, {digest} FROM records {rest}");
    let mut statement = connection.prepare_cached(&sql)?;
    let mut rows = statement.query(parameters)?;
    while let Some(row) = rows.next()? {
        visit(checked(row)?)?;
    }
    Ok(())
}

pub fn select<E: Entry>(
    connection: &Connection,
    rest: &str,
    parameters: impl Params,
) -> Result<Vec<Placed<E>>, StoreError> {
    let mut all = Vec::new();
    each(connection, rest, parameters, |row| {
        all.push(row);
        Ok(())
    })?;
    Ok(all)
}

/// Keeps the later stamp and the later expiry, and returns the stamp that the record had before.
pub fn merge<E: Entry>(connection: &Connection, record: &Record<E>) -> Result<Option<Stamp>, StoreError> {
    let sql = "SELECT seq, id, stamp, expires, target, checksum, digest FROM records WHERE id = ?";
    let mut statement = connection.prepare_cached(sql)?;
    let held = statement.query([record.id.0])?.next()?.map(checked::<E>).transpose()?.map(|(_, held)| held);
    let merged = match &held {
        Some(held) if held.stamp >= record.stamp && held.expires >= record.expires => return Ok(Some(held.stamp)),
        Some(held) => {
            &Record { stamp: held.stamp.max(record.stamp), expires: held.expires.max(record.expires), ..held.clone() }
        }
        None => record,
    };
    let (Record { id, stamp, expires, .. }, target) = (merged, merged.target.to_json());
    let sql = "REPLACE INTO records (id, stamp, expires, target, checksum, digest) VALUES (?, ?, ?, ?, ?, ?)";
    let values = params![id.0, stamp.0, expires, target, checksum(merged), digest(merged, &target)];
    connection.prepare_cached(sql)?.execute(values)?;
    Ok(held.map(|held| held.stamp))
}

/// Gives a digest to some of the rows that lack one.
pub fn add_digests<E: Entry>(connection: &Connection, limit: u32) -> Result<(), StoreError> {
    for (seq, record) in select::<E>(connection, "WHERE digest IS NULL LIMIT ?", [limit])? {
        let target = record.target.to_json();
        let mut update = connection.prepare_cached("UPDATE records SET target = ?, digest = ? WHERE seq = ?")?;
        update.execute(params![target, digest(&record, &target), seq])?;
    }
    Ok(())
}

/// The highest `seq` that was ever given out.
pub fn last_seq(connection: &Connection) -> Result<i64, StoreError> {
    let sql = "SELECT max(coalesce((SELECT max(seq) FROM sqlite_sequence), 0), coalesce(max(seq), 0)) FROM records";
    Ok(connection.query_row(sql, [], |row| row.get(0))?)
}

fn checked<E: Entry>(row: &Row) -> Result<Placed<E>, StoreError> {
    let target = row.get_ref(4)?.as_str().map_err(rusqlite::Error::from)?;
    let record: Record<E> = Record {
        id: Id(row.get(1)?),
        stamp: Stamp(row.get(2)?),
        expires: row.get(3)?,
        target: serde_json::from_str(target)?,
    };
    let is_whole = match row.get::<_, Option<i64>>(6)? {
        Some(stored) => stored == digest(&record, target),
        None => record.id == record.target.id(),
    };
    if !is_whole || row.get::<_, i64>(5)? != checksum(&record) {
        return Err(StoreError::Damaged("a record does not match its checksum".to_owned()));
    }
    Ok((row.get(0)?, record))
}

fn digest<E>(Record { id, stamp, expires, .. }: &Record<E>, target: &str) -> i64 {
    let whole = [&id.0[..], &stamp.0.to_be_bytes(), &expires.to_be_bytes(), target.as_bytes()].concat();
    u128::from_be_bytes(fingerprint(&whole)) as i64
}

fn checksum<E>(record: &Record<E>) -> i64 {
    let id = u128::from_be_bytes(record.id.0);
    ((id >> 64) as i64).wrapping_mul(31).wrapping_add(id as i64).wrapping_mul(31).wrapping_add(record.stamp.0)
}
