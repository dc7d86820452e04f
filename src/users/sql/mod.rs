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
pub use database::{Database, DatabaseError, TIMEOUT};
pub use schema::{IdType, Schema};
pub use table::Table;

/// The most values that one query looks for.
pub const BATCH: usize = 500;
