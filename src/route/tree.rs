//! One host's routes, by path segment.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use foldhash::HashMap;

use super::pattern::{PathPattern, Segment};
use super::segments::fold_case;

#[derive(Default)]
pub struct Node {
    literals: HashMap<Vec<u8>, Node>,
    /// The keys of `literals`, to search by prefix.
    sorted_literals: BTreeSet<Vec<u8>>,
    longest_literal: usize,
    placeholder: Option<Box<Node>>,
    /// The routes whose path ends here, the most specific first.
    pub routes: Vec<usize>,
    pub has_prefix_route: bool,
    pub has_exact_route: bool,
    /// Some route here has rules that read a placeholder.
    pub has_params: bool,
}

/// What is known of the end of a path, in every reading of it.
#[derive(Clone, Copy)]
pub struct Rest<'a> {
    /// What its first segment starts with. If this is empty, there may be no segment.
    pub start: &'a [u8],
    /// All the literals that it could match. `None` for any.
    pub words: Option<&'a [&'a [u8]]>,
}

/// How a tree spells its literals.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    AsWritten,
    /// Only ASCII letters have another case.
    AsciiFolded,
    CaseFolded,
}

/// The winning path: its routes, and how many segments it matched.
#[derive(Clone, Copy)]
pub struct Winner<'a> {
    pub routes: &'a [usize],
    pub depth: usize,
}

impl Node {
    /// The node for a pattern, which is made if need be.
    pub fn entry(&mut self, path: &PathPattern, spelling: Spelling) -> &mut Node {
        path.0.iter().fold(self, |node, segment| match segment {
            Segment::Literal(text) => {
                let text = spelling.of(text).into_owned();
                node.longest_literal = node.longest_literal.max(text.len());
                node.sorted_literals.insert(text.clone());
                node.literals.entry(text).or_default()
            }
            Segment::Placeholder(_) => node.placeholder.get_or_insert_default(),
        })
    }

    /// The longest path that matches. This node stands for the first `depth` segments.
    pub fn find(&self, segments: &[Cow<[u8]>], depth: usize, spelling: Spelling) -> Option<Winner<'_>> {
        let here = Winner { routes: &self.routes, depth };
        let Some(segment) = segments.get(depth) else {
            return (!self.routes.is_empty()).then_some(here);
        };
        let by_literal = self.literal(segment, spelling).and_then(|next| next.find(segments, depth + 1, spelling));
        let placeholder = self.placeholder.as_ref().filter(|_| !segment.is_empty());
        let by_placeholder = placeholder.and_then(|next| next.find(segments, depth + 1, spelling));
        match (by_literal, by_placeholder) {
            (Some(literal), Some(placeholder)) if placeholder.depth > literal.depth => Some(placeholder),
            _ => by_literal.or(by_placeholder).or(self.has_prefix_route.then_some(here)),
        }
    }

    /// Whether the match depends on the part of a path that follows `segments`.
    pub fn depends_on(&self, segments: &[Cow<[u8]>], rest: Rest, spelling: Spelling) -> bool {
        let Some((segment, others)) = segments.split_first() else {
            let has_segment = !rest.start.is_empty();
            let after = Rest { start: &[], ..rest };
            let through = |next: &Node| !has_segment || next.has_params || next.depends_on(&[], after, spelling);
            return (self.has_exact_route && !has_segment)
                || self.placeholder.as_deref().is_some_and(through)
                || self.may_have_literal_of(rest, spelling);
        };
        let mut children = self.literal(segment, spelling).into_iter().chain(self.placeholder.as_deref());
        children.any(|child| child.depends_on(others, rest, spelling))
    }

    fn may_have_literal_of(&self, rest: Rest, spelling: Spelling) -> bool {
        let start = spelling.of(rest.start);
        let nearest = self.sorted_literals.range::<[u8], _>((Included(&*start), Unbounded)).next();
        nearest.is_some_and(|literal| literal.starts_with(&start))
            && rest.words.is_none_or(|words| words.iter().any(|word| self.literal(word, spelling).is_some()))
    }

    fn literal(&self, segment: &[u8], spelling: Spelling) -> Option<&Node> {
        // Folding is slow, and keeps the number of characters, each of which has four bytes at most.
        let starts_character = |byte: &&u8| **byte & 0xc0 != 0x80;
        if segment.len() > 4 * self.longest_literal
            || (segment.len() > self.longest_literal
                && segment.iter().filter(starts_character).count() > self.longest_literal)
        {
            return None;
        }
        self.literals.get(&*spelling.of(segment))
    }
}

impl Spelling {
    pub fn of(self, segment: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Self::AsWritten => segment.into(),
            Self::AsciiFolded if segment.iter().any(u8::is_ascii_uppercase) => segment.to_ascii_lowercase().into(),
            Self::AsciiFolded => segment.into(),
            Self::CaseFolded => fold_case(segment),
        }
    }
}
