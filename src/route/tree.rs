//! One host's routes, by path segment.

use std::borrow::Cow;
use std::collections::BTreeSet;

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
}

/// How a tree spells its literals.
#[derive(Clone, Copy, PartialEq)]
pub enum Spelling {
    AsWritten,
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

    /// Whether the winner depends on what follows `segments`. The next segment starts with `next`; if that is
    /// empty, there may be no next segment.
    pub fn depends_on_rest(&self, segments: &[Cow<[u8]>], next: &[u8], spelling: Spelling) -> bool {
        let Some((segment, rest)) = segments.split_first() else {
            let next = spelling.of(next).into_owned();
            let nearest = self.sorted_literals.range::<Vec<u8>, _>(&next..).next();
            return self.placeholder.is_some()
                || nearest.is_some_and(|literal| literal.starts_with(&next))
                || (next.is_empty() && self.has_exact_route);
        };
        let mut children = self.literal(segment, spelling).into_iter().chain(self.placeholder.as_deref());
        children.any(|child| child.depends_on_rest(rest, next, spelling))
    }

    fn literal(&self, segment: &[u8], spelling: Spelling) -> Option<&Node> {
        // Folding is slow, and shrinks a character from four bytes to one at most.
        if segment.len() > 4 * self.longest_literal {
            return None;
        }
        self.literals.get(&*spelling.of(segment))
    }
}

impl Spelling {
    fn of(self, segment: &[u8]) -> Cow<'_, [u8]> {
        match self {
            Self::AsWritten => segment.into(),
            Self::CaseFolded => fold_case(segment),
        }
    }
}
