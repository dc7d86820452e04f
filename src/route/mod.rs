//! Route: whose rules apply to a request?
//!
//! The target is forwarded as it came, so the answer must hold however the app reads it.

#[cfg(any(test, fuzzing))]
pub mod apps;
mod pattern;
mod readings;
#[cfg(test)]
mod tests;
mod tree;

use std::borrow::Cow;

use http::{HeaderValue, Method};
use indexmap::IndexSet;
use smallvec::{SmallVec, smallvec};

pub use pattern::{HostPattern, PathPattern, host_name};
use readings::fold_case;
use tree::{Tree, Winner};

use crate::policy::Params;

/// What a route matches.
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

/// Routes are known by the order in which they were added.
pub struct Table {
    matchers: Vec<Matcher>,
    as_written: Tree,
    case_folded: Tree,
    has_upper_case: bool,
    format_suffixes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Match<'a> {
    pub route: usize,
    pub params: Params<'a>,
}

/// The route that serves the request, then any other whose rules it must also pass.
pub type Matches<'a> = SmallVec<[Match<'a>; 1]>;

#[derive(Clone, Debug, PartialEq)]
pub enum Miss {
    NoRoute,
    /// The routes at the winning path.
    Method(Vec<usize>),
    /// With the route of the path as written, if it has one.
    Ambiguous(Option<usize>),
}

impl Table {
    pub fn new(format_suffixes: &[String]) -> Self {
        Self {
            matchers: Vec::new(),
            as_written: Tree::default(),
            case_folded: Tree::default(),
            has_upper_case: false,
            format_suffixes: format_suffixes
                .iter()
                .map(|suffix| format!(".{}", suffix.trim_start_matches('.')))
                .collect(),
        }
    }

    /// Adds a route, and gives an earlier one that it ties with.
    pub fn add(&mut self, matcher: Matcher) -> Option<usize> {
        let route = self.matchers.len();
        self.has_upper_case |= matcher.path.has_upper_case();
        self.matchers.push(matcher);
        let (matchers, matcher) = (&self.matchers, &self.matchers[route]);
        let mut tie = None;
        for host in &matcher.hosts {
            let nodes = [
                self.as_written.node(host, &matcher.path, <[u8]>::to_vec),
                self.case_folded.node(host, &matcher.path, fold_case),
            ];
            for node in nodes {
                tie = tie.or(node
                    .routes
                    .iter()
                    .copied()
                    .find(|&other| other != route && matchers[other].ties_with(matcher)));
                node.routes.push(route);
                node.routes.sort_by_key(|&route| (!matchers[route].exact, matchers[route].methods.is_none()));
                node.has_prefix_route |= !matcher.exact;
            }
        }
        tie
    }

    /// The `Allow` field for a path with these routes.
    pub fn allowed(&self, routes: &[usize]) -> HeaderValue {
        let methods =
            routes.iter().flat_map(|&route| self.matchers[route].methods.iter().flatten()).map(Method::as_str);
        let methods: IndexSet<_> = methods.collect();
        Vec::from_iter(methods).join(", ").try_into().unwrap_or(HeaderValue::from_static(""))
    }

    /// `host` is as [`host_name`] gives it.
    pub fn find<'a>(&'a self, host: &str, path: &'a str, method: &Method) -> Result<Matches<'a>, Miss> {
        if !self.has_upper_case && readings::is_ordinary(path) {
            return self.find_reading(host, path, method, false);
        }
        let found = self.find_reading(host, path, method, false);
        let is_plain = readings::is_plain(path);
        let route = found.as_ref().ok().map(|matches| matches[0].route);
        let agrees =
            |reading: &str, fold| self.find_reading(host, reading, method, fold).as_deref() == found.as_deref();
        let all_agree = if is_plain {
            agrees(path, true)
        } else {
            // Once the prefix is gone, `..` would climb from somewhere else than it does here.
            let strips = route.is_some_and(|route| self.matchers[route].strip_prefix);
            let climbs = |reading: &str| strips && reading.split('/').any(|segment| segment == "..");
            readings::all(path).is_some_and(|readings| {
                readings.iter().all(|reading| agrees(reading, false) && agrees(reading, true) && !climbs(reading))
            })
        };
        if all_agree { found } else { Err(Miss::Ambiguous(route)) }
    }

    fn find_reading<'a>(&'a self, host: &str, path: &'a str, method: &Method, fold: bool) -> Result<Matches<'a>, Miss> {
        let mut segments = readings::segments(path);
        let winner = self.winner(host, &segments, fold).ok_or(Miss::NoRoute)?;
        let mut matches: Matches = smallvec![self.choose(winner, &segments, method)?];

        let Some(stem) = segments.last().and_then(|last| self.without_format(last)) else {
            return Ok(matches);
        };
        // A route that spells out `/openapi.json` is not about whatever broad prefix covers `/openapi`.
        let spelt_out = winner.depth == segments.len() && self.matchers[matches[0].route].path.ends_in_literal();
        segments.pop();
        segments.extend((!stem.is_empty()).then_some(Cow::Owned(stem)));
        if let Some(bare) = self.winner(host, &segments, fold).filter(|bare| !spelt_out || bare.depth == segments.len())
        {
            let also = self.choose(bare, &segments, method)?;
            if also != matches[0] {
                matches.push(also);
            }
        }
        Ok(matches)
    }

    fn winner(&self, host: &str, segments: &[Cow<[u8]>], fold: bool) -> Option<Winner<'_>> {
        if !fold {
            return self.as_written.find(host, segments);
        }
        let folded: readings::Segments = segments.iter().map(|segment| fold_case(segment).into()).collect();
        self.case_folded.find(host, &folded)
    }

    /// The method comes last: it chooses among the routes at the winning path, and no others.
    fn choose<'a>(&'a self, winner: Winner, segments: &[Cow<'a, [u8]>], method: &Method) -> Result<Match<'a>, Miss> {
        let fits_path = |route: &usize| !self.matchers[*route].exact || winner.depth == segments.len();
        let candidates = winner.routes.iter().copied().filter(fits_path);
        let takes_method =
            |route: &usize| self.matchers[*route].methods.as_ref().is_none_or(|methods| methods.contains(method));
        let route = candidates.clone().find(takes_method).ok_or_else(|| Miss::Method(candidates.collect()))?;
        let params = self.matchers[route].params.iter().map(|(index, name)| (name.as_str(), segments[*index].clone()));
        Ok(Match { route, params: params.collect() })
    }

    fn without_format(&self, segment: &[u8]) -> Option<Vec<u8>> {
        self.format_suffixes.iter().find_map(|suffix| {
            let (stem, ending) = segment.split_at(segment.len().checked_sub(suffix.len())?);
            ending.eq_ignore_ascii_case(suffix.as_bytes()).then(|| stem.to_vec())
        })
    }
}

impl Matcher {
    /// Splits a matched path into the route's prefix and the rest.
    pub fn split_prefix<'a>(&self, path: &'a str) -> (&'a str, &'a str) {
        path.split_at(path.match_indices('/').nth(self.path.depth()).map_or(path.len(), |(index, _)| index))
    }

    pub fn shares_a_method_with(&self, other: &Self) -> bool {
        match (&self.methods, &other.methods) {
            (Some(mine), Some(theirs)) => mine.iter().any(|method| theirs.contains(method)),
            _ => true,
        }
    }

    /// For two routes at the same host and path.
    fn ties_with(&self, other: &Self) -> bool {
        self.exact == other.exact
            && self.methods.is_some() == other.methods.is_some()
            && self.shares_a_method_with(other)
    }
}
