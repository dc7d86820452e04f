//! Finds the routes of one request, in every reading of its path.

use std::borrow::Cow;
use std::fmt;

use http::Method;
use smallvec::{SmallVec, smallvec};

use super::readings::{Reading, Readings};
use super::scan::{self, Scan};
use super::segments::{self, Segments};
use super::table::{Table, Trees};
use super::tree::{Rest, Spelling, Winner};
use crate::config::{Case, EscapedSlash, Suffix};
use crate::policy::Params;

/// A host and a path, ready to be matched for one method or several.
pub struct Lookup<'t, 'p> {
    table: &'t Table,
    trees: SmallVec<[&'t Trees; 4]>,
    path: &'p str,
    /// `None` for a path that every app reads alike.
    readings: Option<Readings<'p>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Match<'t> {
    pub route: usize,
    pub params: Params<'t>,
    /// The route spells out the format suffix that the next match drops.
    pub spells_suffix: bool,
}

/// The route that serves the request, then any other whose rules it must also pass.
pub type Matches<'t> = SmallVec<[Match<'t>; 1]>;

#[derive(Clone, Debug, PartialEq)]
pub enum Miss {
    NoRoute,
    /// The routes at the winning path.
    Method(Vec<usize>),
    /// With the route of the path as written, if it has one.
    Ambiguous(Option<usize>, Ambiguity),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Ambiguity {
    /// With the keys under `paths` that would settle it, if any would.
    Readings(Vec<&'static str>),
    TooManyReadings,
    StrippedPrefix,
}

impl Table {
    /// `host` is as [`super::host_name`] gives it.
    pub fn lookup<'p>(&self, host: &str, path: &'p str) -> Lookup<'_, 'p> {
        let mut lookup = Lookup { table: self, trees: self.trees_of(host), path, readings: None };
        if self.has_variant_literal || !scan::is_ordinary(path.as_bytes()) {
            lookup.readings = Some(self.rewrites.readings(path.as_bytes(), |scan| lookup.can_differ(scan)));
        }
        lookup
    }
}

impl<'t> Lookup<'t, '_> {
    pub fn find(&self, method: &Method) -> Result<Matches<'t>, Miss> {
        match &self.readings {
            None => self.find_as(&self.split(self.path.as_bytes()), self.table.spellings[0], method),
            Some(readings) => self.find_in_all(readings, method),
        }
    }

    fn find_in_all(&self, readings: &Readings, method: &Method) -> Result<Matches<'t>, Miss> {
        let (mut first, mut keys) = (None, Vec::new());
        let ambiguous = |first: &Option<Result<Matches, _>>, why| Err(Miss::Ambiguous(route_of(first), why));
        for reading in &readings.list {
            let segments = self.split(&reading.path);
            for (index, &spelling) in self.spellings_of(&segments).iter().enumerate() {
                let found = self.find_as(&segments, spelling, method);
                if first.as_ref().is_some_and(|first| *first != found) {
                    let settling = settling_keys(reading, index > 0 && self.table.paths.case.is_none());
                    if settling.is_empty() {
                        return ambiguous(&first, Ambiguity::Readings(settling));
                    }
                    keys.extend(settling);
                    break;
                }
                first.get_or_insert(found);
            }
        }
        if !keys.is_empty() {
            keys.sort_unstable();
            keys.dedup();
            ambiguous(&first, Ambiguity::Readings(keys))
        } else if !readings.is_complete {
            ambiguous(&first, Ambiguity::TooManyReadings)
        } else if route_of(&first).is_some_and(|route| !self.can_strip(route, readings)) {
            ambiguous(&first, Ambiguity::StrippedPrefix)
        } else {
            first.unwrap_or(Err(Miss::NoRoute))
        }
    }

    /// The spellings under which these segments may have different routes.
    fn spellings_of(&self, segments: &Segments) -> &'static [Spelling] {
        let Table { spellings, paths, has_variant_literal, .. } = *self.table;
        let folds_alike = paths.case == Some(Case::Insensitive)
            && !has_variant_literal
            && segments.iter().all(|segment| segment.is_ascii());
        if folds_alike { &spellings[..1] } else { spellings }
    }

    /// The routes of one reading: that of the segments, and that of the same without a format suffix.
    fn find_as(&self, segments: &Segments, spelling: Spelling, method: &Method) -> Result<Matches<'t>, Miss> {
        let winner = self.winner(segments, spelling);
        let written = || self.choose(winner.ok_or(Miss::NoRoute)?, segments, method);
        let Some((stem, is_format)) = segments.last().and_then(|last| self.without_suffix(last)) else {
            return Ok(smallvec![written()?]);
        };
        let mut bare: Segments = segments[..segments.len() - 1].iter().map(|segment| segment[..].into()).collect();
        bare.extend((!stem.is_empty()).then_some(stem.into()));

        // A route that spells out `/openapi.json` is not about whatever broad prefix covers `/openapi`.
        let matchers = &self.table.matchers;
        let is_spelt_out = winner
            .is_some_and(|winner| winner.depth == segments.len() && matchers[winner.routes[0]].path.ends_in_literal());
        let Some(winner) = self.winner(&bare, spelling).filter(|winner| !is_spelt_out || winner.depth == bare.len())
        else {
            return Ok(smallvec![written()?]);
        };
        let also = self.choose(winner, &bare, method);
        // The app never sees a suffix that is stripped with the prefix.
        let is_stripped = |also: &Match| matchers[also.route].strip_prefix && winner.depth == bare.len();
        if is_format && !is_spelt_out && !also.as_ref().is_ok_and(is_stripped) {
            return Ok(smallvec![also?]);
        }
        let (written, also) = (written()?, also?);
        Ok(if also == written {
            smallvec![written]
        } else {
            smallvec![Match { spells_suffix: is_spelt_out, ..written }, also]
        })
    }

    /// The longest path of the most specific host that has one.
    fn winner(&self, segments: &[Cow<[u8]>], spelling: Spelling) -> Option<Winner<'t>> {
        self.trees.iter().find_map(|trees| trees[spelling as usize].find(segments, 0, spelling))
    }

    /// The method comes last: it chooses among the routes at the winning path, and no others.
    fn choose(&self, winner: Winner, segments: &[Cow<[u8]>], method: &Method) -> Result<Match<'t>, Miss> {
        let matchers = &self.table.matchers;
        let fits_path = |route: &usize| !matchers[*route].exact || winner.depth == segments.len();
        let candidates = winner.routes.iter().copied().filter(fits_path);
        let route = candidates.clone().find(|route| matchers[*route].takes(method));
        let route = route.ok_or_else(|| Miss::Method(candidates.collect()))?;
        let value = |(index, name): &'t (usize, String)| (name.as_str(), SmallVec::from_slice(&segments[*index]));
        Ok(Match { route, params: matchers[route].params.iter().map(value).collect(), spells_suffix: false })
    }

    /// One segment past the longest route tells an exact route from a prefix. One more keeps that so when the
    /// last is nothing but a format suffix.
    fn split<'a>(&self, path: &'a [u8]) -> Segments<'a> {
        segments::split(path, self.table.depth + 2)
    }

    /// The segment's stem, and whether the app is known to take the rest for a format.
    fn without_suffix<'a>(&self, segment: &'a [u8]) -> Option<(&'a [u8], bool)> {
        let Table { format_suffixes, paths, .. } = self.table;
        format_suffixes.iter().map(String::as_bytes).find_map(|suffix| {
            let (stem, ending) = segment.split_at(segment.len().checked_sub(suffix.len())?);
            ending.eq_ignore_ascii_case(suffix).then(|| {
                let is_spelt_right = ending == suffix || paths.case == Some(Case::Insensitive);
                (stem, paths.suffix == Some(Suffix::Format) && is_spelt_right && !stem.is_empty())
            })
        })
    }

    /// Whether rewriting the scanned path could change the outcome. It cannot if nothing that rewrites could make
    /// of the rest matches a route under the segments that none touches.
    fn can_differ(&self, scan: &Scan) -> bool {
        /// Longer parts of a path are not worth a closer look.
        const SHORT: usize = 128;
        if scan.may_climb && self.table.strips_a_prefix {
            return true;
        }
        let fixed = segments::split(scan.path(), scan.fixed_segments.min(self.table.depth + 2));
        let start = scan.next_segment_start(SHORT);
        if start.is_empty() && fixed.last().is_some_and(|last| self.without_suffix(last).is_some()) {
            return true;
        }
        let rest =
            memchr::memchr_iter(b'/', scan.path()).nth(fixed.len()).map_or(&[][..], |slash| &scan.path()[slash..]);
        let rest = (rest.len() <= SHORT && !self.table.has_odd_literal).then(|| segments::decode(rest));
        let words = rest.as_ref().map(|rest| self.words(rest));
        let rest = Rest { start, words: words.as_deref() };
        // The last spelling matches all that the first does.
        let spelling = self.table.spellings[self.table.spellings.len() - 1];
        self.trees.iter().any(|trees| trees[spelling as usize].depends_on(&fixed, rest, spelling))
    }

    /// Every literal segment that rewrites could make of a decoded part of a path.
    fn words<'a>(&self, decoded: &'a [u8]) -> SmallVec<[&'a [u8]; 16]> {
        let mut words = SmallVec::new();
        for word in decoded.split(segments::ends_word).filter(|word| !word.is_empty()) {
            words.push(word);
            words.extend(self.without_suffix(word).map(|(stem, _)| stem));
        }
        words
    }

    /// Whether the rest of the path means the same once the route's prefix is gone.
    fn can_strip(&self, route: usize, readings: &Readings) -> bool {
        let matcher = &self.table.matchers[route];
        // `..` would climb from somewhere else than it does here.
        let climbs = || readings.list.iter().any(|reading| reading.features & scan::PARENT_SEGMENT != 0);
        // The prefix is cut off at a real slash.
        let splits_elsewhere = || {
            let prefix = matcher.split_prefix(self.path).0;
            self.table.paths.escaped_slash == Some(EscapedSlash::Separator)
                && (prefix.contains("%2F") || prefix.contains("%2f"))
        };
        !(matcher.strip_prefix && (climbs() || splits_elsewhere()))
    }
}

fn route_of(found: &Option<Result<Matches, Miss>>) -> Option<usize> {
    Some(found.as_ref()?.as_ref().ok()?[0].route)
}

/// The keys under `paths` that say whether the app reads a path this way.
fn settling_keys(reading: &Reading, folds_case: bool) -> Vec<&'static str> {
    let keys = [
        ("case", folds_case),
        ("escaped_slash", reading.assumes & scan::ESCAPED_SLASH != 0),
        ("semicolon", reading.assumes & scan::ANY_SEMICOLON != 0),
    ];
    keys.into_iter().filter_map(|(key, applies)| applies.then_some(key)).collect()
}

impl fmt::Display for Ambiguity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Readings(keys) => {
                f.write_str("apps read this path in ways that lead to different rules; ")?;
                match &keys[..] {
                    [] => f.write_str("no key under `paths` settles it"),
                    _ => write!(f, "say how yours does in `paths.{}`", keys.join("` and `paths.")),
                }
            }
            Self::TooManyReadings => f.write_str(
                "this path has too many readings to compare; `paths.semicolon` and `paths.escaped_slash` rule some out",
            ),
            Self::StrippedPrefix => f.write_str("this path would mean something else after `strip_prefix`"),
        }
    }
}
