//! The routes that also cover a request, and why they lost.

use http::Method;

use crate::gateway::Route;
use crate::route::{Matcher, Miss, Table};

/// What routes are matched against.
pub struct RouteQuery<'a> {
    pub table: &'a Table,
    pub host: &'a str,
    pub path: &'a str,
    pub method: &'a Method,
}

impl RouteQuery<'_> {
    /// Why `other` did not get the request. `None` when it does not cover the path at all.
    pub fn lost_because(&self, other: &Route, winner: &Route) -> Option<String> {
        let (other, winner) = (&other.matcher, &winner.matcher);
        let mut alone = self.table.empty_copy();
        alone.add(other.clone());
        let takes_method = match alone.lookup(self.host, self.path).find(self.method) {
            Ok(_) => true,
            Err(Miss::Method(_)) => false,
            Err(Miss::NoRoute | Miss::Ambiguous(..)) => return None,
        };
        let placeholders = |matcher: &Matcher| matcher.path.placeholders().map(|(index, _)| index).collect::<Vec<_>>();
        Some(if other.host_rank(self.host) < winner.host_rank(self.host) {
            "its host is less specific".to_owned()
        } else if other.path.depth() < winner.path.depth() {
            "its path is shorter".to_owned()
        } else if placeholders(other) != placeholders(winner) {
            "a literal goes before a placeholder".to_owned()
        } else if !takes_method {
            format!("it does not take {}", self.method)
        } else if winner.exact && !other.exact {
            "an exact route goes first".to_owned()
        } else {
            "a route that names the method goes first".to_owned()
        })
    }
}
