//! All routes, by host and path.

use std::cmp::Reverse;

use foldhash::HashMap;
use http::{HeaderValue, Method};
use indexmap::IndexSet;
use smallvec::SmallVec;

use super::matcher::Matcher;
use super::pattern::HostPattern;
use super::readings::Rewrites;
use super::segments::ends_word;
use super::tree::{Node, Spelling};
use crate::config::{Case, Paths, Suffix};

/// Routes are known by the order in which they were added.
pub struct Table {
    pub(super) matchers: Vec<Matcher>,
    pub(super) paths: Paths,
    pub(super) rewrites: Rewrites,
    /// How the app may compare literals.
    pub(super) spellings: &'static [Spelling],
    /// Each with its dot.
    pub(super) format_suffixes: Vec<String>,
    /// Of the longest path.
    pub(super) depth: usize,
    /// Some literal differs from one spelling to another.
    pub(super) has_variant_literal: bool,
    pub(super) strips_a_prefix: bool,
    /// Some literal has a byte at which an app may cut a path.
    pub(super) has_odd_literal: bool,
    exact_hosts: HashMap<String, Trees>,
    wildcard_hosts: HashMap<String, Trees>,
    any_host: Trees,
}

/// One host pattern's routes, indexed by [`Spelling`].
pub(super) type Trees = [Node; 3];

impl Table {
    pub fn new(paths: Paths, format_suffixes: &[String]) -> Self {
        let format_suffixes = if paths.suffix == Some(Suffix::Literal) { &[] } else { format_suffixes };
        Self {
            matchers: Vec::new(),
            paths,
            rewrites: Rewrites::new(paths),
            spellings: match paths.case {
                None => &[Spelling::AsWritten, Spelling::CaseFolded],
                Some(Case::Sensitive) => &[Spelling::AsWritten],
                // Apps that ignore case still disagree on whether `ı` is `i`.
                Some(Case::Insensitive) => &[Spelling::AsciiFolded, Spelling::CaseFolded],
            },
            format_suffixes: format_suffixes.iter().map(|name| format!(".{}", name.trim_start_matches('.'))).collect(),
            depth: 0,
            has_variant_literal: false,
            strips_a_prefix: false,
            has_odd_literal: false,
            exact_hosts: HashMap::default(),
            wildcard_hosts: HashMap::default(),
            any_host: Trees::default(),
        }
    }

    /// A table that reads paths as this one does, and has no routes.
    pub fn empty_copy(&self) -> Self {
        Self::new(self.paths, &self.format_suffixes)
    }

    /// Adds a route, and gives an earlier one that it ties with.
    pub fn add(&mut self, matcher: Matcher) -> Option<usize> {
        let route = self.matchers.len();
        self.depth = self.depth.max(matcher.path.depth());
        if let [one, other] = self.spellings {
            self.has_variant_literal |= matcher.path.literals().any(|text| one.of(text) != other.of(text));
        }
        self.strips_a_prefix |= matcher.strip_prefix;
        self.has_odd_literal |= matcher.path.literals().flatten().any(ends_word);
        self.matchers.push(matcher);
        let (matchers, matcher) = (&self.matchers, &self.matchers[route]);
        let mut tie = None;
        for host in &matcher.hosts {
            let trees = match host {
                HostPattern::Exact(name) => self.exact_hosts.entry(name.clone()).or_default(),
                HostPattern::Under(suffix) => self.wildcard_hosts.entry(suffix.clone()).or_default(),
                HostPattern::Any => &mut self.any_host,
            };
            for &spelling in self.spellings {
                let node = trees[spelling as usize].entry(&matcher.path, spelling);
                let ties = |&other: &usize| other != route && matchers[other].ties_with(matcher);
                tie = tie.or(node.routes.iter().copied().find(ties));
                node.routes.push(route);
                node.routes.sort_by_key(|&route| Reverse(matchers[route].rank()));
                node.has_prefix_route |= !matcher.exact;
                node.has_exact_route |= matcher.exact;
                node.has_params |= !matcher.params.is_empty();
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

    /// The trees of the patterns that match a host, the most specific first.
    pub(super) fn trees_of(&self, host: &str) -> SmallVec<[&Trees; 4]> {
        let mut trees = SmallVec::new();
        trees.extend(self.exact_hosts.get(host));
        if !self.wildcard_hosts.is_empty() {
            // No DNS name is longer, and the bound keeps a host of many dots cheap.
            let end = host.get(host.len().saturating_sub(254)..).unwrap_or_default();
            trees.extend(end.match_indices('.').filter_map(|(dot, _)| self.wildcard_hosts.get(&end[dot..])));
        }
        trees.push(&self.any_host);
        trees
    }
}
