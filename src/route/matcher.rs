//! What one route matches.

use http::Method;

use super::pattern::{HostPattern, PathPattern};

#[derive(Clone, Debug, Default)]
pub struct Matcher {
    pub hosts: Vec<HostPattern>,
    pub path: PathPattern,
    pub exact: bool,
    /// `None` takes every method.
    pub methods: Option<Vec<Method>>,
    /// The placeholders that some rule reads, with their segments' indexes.
    pub params: Vec<(usize, String)>,
    pub strip_prefix: bool,
}

impl Matcher {
    /// Splits a matched path into the route's prefix and the rest.
    pub fn split_prefix<'a>(&self, path: &'a str) -> (&'a str, &'a str) {
        path.split_at(path.match_indices('/').nth(self.path.depth()).map_or(path.len(), |(index, _)| index))
    }

    pub fn takes(&self, method: &Method) -> bool {
        self.methods.as_ref().is_none_or(|methods| methods.contains(method))
    }

    pub fn shares_a_method_with(&self, other: &Self) -> bool {
        match (&self.methods, &other.methods) {
            (Some(mine), Some(theirs)) => mine.iter().any(|method| theirs.contains(method)),
            _ => true,
        }
    }

    /// Higher for a more specific pattern. `None` when no pattern matches the host.
    pub fn host_rank(&self, host: &str) -> Option<usize> {
        let rank = |pattern: &HostPattern| match pattern {
            HostPattern::Exact(name) => (name == host).then_some(usize::MAX),
            HostPattern::Under(suffix) => host.ends_with(suffix).then_some(suffix.len()),
            HostPattern::Any => Some(0),
        };
        self.hosts.iter().filter_map(rank).max()
    }

    /// Among the routes at one host and path that take a method, the highest wins.
    pub fn rank(&self) -> (bool, bool) {
        (self.exact, self.methods.is_some())
    }

    /// For two routes at the same host and path.
    pub(super) fn ties_with(&self, other: &Self) -> bool {
        self.rank() == other.rank() && self.shares_a_method_with(other)
    }
}
