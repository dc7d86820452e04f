//! The routes that also cover a request, and why they lost.

use http::Method;

use crate::gateway::Route;
use crate::route::{HostPattern, Matcher, Miss, Table};

/// What routes are matched against.
pub struct RouteQuery<'a> {
    pub host: &'a str,
    pub path: &'a str,
    pub method: &'a Method,
}

impl RouteQuery<'_> {
    /// Why `other` did not get the request. `None` when it does not cover the path at all.
    pub fn lost_because(&self, other: &Route, winner: &Route) -> Option<String> {
        let (other, winner) = (&other.matcher, &winner.matcher);
        let mut alone = Table::new(&[]);
        alone.add(other.clone());
        let takes_method = match alone.find(self.host, self.path, self.method) {
            Ok(_) => true,
            Err(Miss::Method(_)) => false,
            Err(Miss::NoRoute | Miss::Ambiguous(_)) => return None,
        };
        let placeholders = |matcher: &Matcher| matcher.path.placeholders().map(|(index, _)| index).collect::<Vec<_>>();
        Some(if self.host_rank(other) < self.host_rank(winner) {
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

    fn host_rank(&self, matcher: &Matcher) -> Option<usize> {
        let rank = |pattern: &HostPattern| match pattern {
            HostPattern::Exact(name) => (name == self.host).then_some(usize::MAX),
            HostPattern::Under(suffix) => self.host.ends_with(suffix).then_some(suffix.len()),
            HostPattern::Any => Some(0),
        };
        matcher.hosts.iter().filter_map(rank).max()
    }
}
