//! YAML text as a tree whose nodes know their place.
//!
//! `serde_yaml` gives a position only with an error. So nodes are numbered in reading order, and a
//! node's line is found by reading the text again and failing at its number.

use std::cell::Cell;
use std::fmt;

use serde::Deserialize;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

/// Bounds on what aliases may expand to.
const MAX_NODES: u32 = 1_000_000;
const MAX_TEXT: usize = 32 << 20;

/// A node's number in reading order.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[serde(transparent)]
pub struct Place(pub(super) u32);

pub struct Node {
    pub place: Place,
    pub kind: NodeKind,
}

pub enum NodeKind {
    /// The text as written, so that `1.10` and `007` keep their digits where text is wanted.
    Scalar(String, ScalarType),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

/// What YAML takes a scalar for.
#[derive(Clone, Copy, PartialEq)]
pub enum ScalarType {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text,
    /// Text that a variable has been put into.
    Variable,
}

impl Node {
    pub fn text(&self) -> &str {
        match &self.kind {
            NodeKind::Scalar(text, _) => text,
            _ => "",
        }
    }
}

pub fn parse(text: &str) -> Result<Node, serde_yaml::Error> {
    // A scalar yields its type or its spelling, never both: hence two passes.
    let mut types = Vec::new();
    collect_types(&Pass::default().run(text)?, &mut types);
    Pass { types: &types, ..Pass::default() }.run(text)
}

/// The line and column of a node, from 1.
pub fn locate(text: &str, place: Place) -> Option<(usize, usize)> {
    let error = Pass { fail_at: Some(place), ..Pass::default() }.run(text).err()?;
    error.location().map(|at| (at.line(), at.column()))
}

/// Lists, in reading order, the scalars that are not text.
fn collect_types(node: &Node, types: &mut Vec<(Place, ScalarType)>) {
    match &node.kind {
        NodeKind::Scalar(_, ScalarType::Text | ScalarType::Null) => {}
        NodeKind::Scalar(_, plain) => types.push((node.place, *plain)),
        NodeKind::List(items) => items.iter().for_each(|item| collect_types(item, types)),
        NodeKind::Map(entries) => entries.iter().for_each(|(_, value)| collect_types(value, types)),
    }
}

/// One reading of the text.
#[derive(Default)]
struct Pass<'a> {
    types: &'a [(Place, ScalarType)],
    fail_at: Option<Place>,
    nodes: Cell<u32>,
    text: Cell<usize>,
}

impl Pass<'_> {
    fn run(&self, text: &str) -> Result<Node, serde_yaml::Error> {
        Seed { pass: self, is_key: false }.deserialize(serde_yaml::Deserializer::from_str(text))
    }
}

#[derive(Clone, Copy)]
struct Seed<'a> {
    pass: &'a Pass<'a>,
    is_key: bool,
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        let pass = self.pass;
        let place = Place(pass.nodes.replace(pass.nodes.get() + 1));
        let known = pass.types.binary_search_by_key(&place, |(place, _)| *place).ok();
        let plain = known.map_or(ScalarType::Text, |index| pass.types[index].1);
        let builder = Builder { pass, place, plain };
        let kind = if self.is_key || known.is_some() {
            deserializer.deserialize_str(builder)?
        } else {
            deserializer.deserialize_any(builder)?
        };
        Ok(Node { place, kind })
    }
}

struct Builder<'a> {
    pass: &'a Pass<'a>,
    place: Place,
    plain: ScalarType,
}

impl Builder<'_> {
    fn enter<E: de::Error>(&self) -> Result<(), E> {
        if self.pass.fail_at == Some(self.place) {
            return Err(E::custom("found"));
        }
        if self.place.0 > MAX_NODES || self.pass.text.get() > MAX_TEXT {
            return Err(E::custom("the file is too large once its aliases are expanded"));
        }
        Ok(())
    }

    fn scalar<E: de::Error>(self, text: &str, plain: ScalarType) -> Result<NodeKind, E> {
        self.pass.text.update(|total| total + text.len());
        self.enter().map(|()| NodeKind::Scalar(text.to_owned(), plain))
    }
}

impl<'de> Visitor<'de> for Builder<'_> {
    type Value = NodeKind;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("plain text (quote a value that starts with `{`, `[` or `!`)")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<NodeKind, E> {
        let plain = self.plain;
        self.scalar(text, plain)
    }

    fn visit_unit<E: de::Error>(self) -> Result<NodeKind, E> {
        self.scalar("", ScalarType::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<NodeKind, E> {
        self.visit_unit()
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<NodeKind, E> {
        self.scalar("", ScalarType::Bool(value))
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<NodeKind, E> {
        self.visit_i128(value.into())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<NodeKind, E> {
        self.visit_i128(value.into())
    }

    fn visit_i128<E: de::Error>(self, value: i128) -> Result<NodeKind, E> {
        self.scalar("", ScalarType::Integer(value))
    }

    fn visit_u128<E: de::Error>(self, value: u128) -> Result<NodeKind, E> {
        self.scalar("", i128::try_from(value).map_or(ScalarType::Float(value as f64), ScalarType::Integer))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<NodeKind, E> {
        self.scalar("", ScalarType::Float(value))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<NodeKind, A::Error> {
        self.enter()?;
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(Seed { pass: self.pass, is_key: false })? {
            items.push(item);
        }
        Ok(NodeKind::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<NodeKind, A::Error> {
        self.enter()?;
        let key = Seed { pass: self.pass, is_key: true };
        let mut entries = Vec::new();
        while let Some(entry) = map.next_entry_seed(key, Seed { is_key: false, ..key })? {
            entries.push(entry);
        }
        Ok(NodeKind::Map(entries))
    }
}
