//! Everything that speaks SQL. It only ever selects.
//!
//! Every value crosses the wire as text, in both directions, and is typed by what the catalogue says of its
//! column. That leaves one code path for three databases and any column type.

mod blacklist;
mod column;
mod database;
mod join;
mod memberships;
mod schema;
mod table;
mod users;

pub use blacklist::{BlacklistQuery, RowSummary};
pub use database::{Database, DatabaseError, FileId, TIMEOUT};
pub use schema::{IdType, Schema};

/// The most values that one look-up asks for.
pub const BATCH: usize = 500;
/// The same, for the users who are read again in the background.
pub const REFRESH_BATCH: usize = 2000;
