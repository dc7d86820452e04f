//! Deserializes a [`Node`] tree into typed sections, with a place on every error.
//!
//! Types ask for more than serde offers through these reserved names (see `shapes`):
//! `$located` adds the node's place, `$file` and `$path` resolve a path, `$pem` does unless it is PEM text,
//! `$secret` is checked for likely mistakes, and an enum named `$shape`
//! gets the variant called `Null`, `Scalar`, `List` or `Map` that fits the node, else its last one.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Deserializer, IntoDeserializer, Visitor};

use super::document::{Node, NodeKind, Place, ScalarType};
use super::problem::did_you_mean;
use super::{pem, suspicious};

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub message: String,
    pub place: Option<Place>,
    /// The message is about a key, so the value after it need not be shown.
    pub about_key: bool,
    /// The error may only follow from leaving out an earlier mistake.
    pub follows: bool,
}

impl de::Error for Error {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), place: None, about_key: false, follows: false }
    }

    /// Leaves out what was found, which may be a secret.
    fn invalid_type(_: de::Unexpected, expected: &dyn de::Expected) -> Self {
        Self::custom(format_args!("expected {expected}"))
    }

    /// serde describes a range by the name of its type.
    fn invalid_value(_: de::Unexpected, expected: &dyn de::Expected) -> Self {
        let expected = expected.to_string();
        let least = u8::from(expected.contains("nonzero"));
        match expected.rsplit_once('u').and_then(|(_, bits)| 1u128.checked_shl(bits.parse().ok()?)) {
            Some(end) => Self::custom(format_args!("expected a whole number from {least} to {}", end - 1)),
            None => Self::custom(format_args!("expected {expected}")),
        }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        // Without the space, YAML makes the value part of the key.
        if key.contains([':', '=']) {
            return Self::custom("expected `key: value`, with a space after the colon");
        }
        let hint = did_you_mean(key, known.iter().copied());
        Self { about_key: true, ..Self::custom(format_args!("unknown key `{key}`{hint}")) }
    }

    fn unknown_variant(word: &str, known: &'static [&'static str]) -> Self {
        let hint = did_you_mean(word, known.iter().copied());
        Self::custom(format_args!("unknown value `{word}`{hint}"))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format_args!("the key `{key}` is missing"))
    }
}

pub struct Context<'a> {
    pub directory: &'a Path,
    /// Mistakes already reported, which are passed over so that the next one is found.
    pub skipped: HashSet<Place>,
    pub files: RefCell<Vec<PathBuf>>,
    pub warnings: RefCell<BTreeMap<Place, &'static str>>,
}

#[derive(Clone, Copy)]
pub struct Typed<'a> {
    pub node: &'a Node,
    pub context: &'a Context<'a>,
}

impl<'a> Typed<'a> {
    pub fn read<S: DeserializeSeed<'a>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self).map_err(|mut error| {
            if error.place.is_none() {
                error.place = Some(self.node.place);
                error.follows = self.lost_a_child();
            }
            error
        })
    }

    fn child(self, node: &'a Node) -> Self {
        Self { node, ..self }
    }

    fn keeps(self, node: &Node) -> bool {
        !self.context.skipped.contains(&node.place)
    }

    fn lost_a_child(self) -> bool {
        match &self.node.kind {
            NodeKind::Scalar(..) => false,
            NodeKind::List(items) => items.iter().any(|item| !self.keeps(item)),
            NodeKind::Map(entries) => entries.iter().any(|(key, value)| !self.keeps(key) || !self.keeps(value)),
        }
    }

    fn expected(self, what: &str) -> Error {
        de::Error::custom(match &self.node.kind {
            NodeKind::Scalar(_, ScalarType::Null) => format!("the value is missing; expected {what}"),
            NodeKind::Scalar(..) => format!("expected {what}"),
            NodeKind::List(_) => format!("expected {what}, not a list"),
            NodeKind::Map(_) => format!("expected {what}, not a map"),
        })
    }

    fn text(self, what: &str) -> Result<&'a str, Error> {
        match &self.node.kind {
            NodeKind::Scalar(text, plain) if *plain != ScalarType::Null => Ok(text),
            _ => Err(self.expected(what)),
        }
    }

    /// Text with commas in brackets is meant as written, unless it comes from a variable.
    fn check_list(self) {
        let suspects = match &self.node.kind {
            NodeKind::List(items) => {
                items.iter().filter(|it| matches!(it.kind, NodeKind::Scalar(_, ScalarType::Variable))).collect()
            }
            _ => vec![self.node],
        };
        let lists = suspects.into_iter().filter(|node| suspicious::resembles_list(node.text(), 1));
        self.context.warnings.borrow_mut().extend(lists.map(|node| (node.place, suspicious::COMMA_LIST)));
    }

    fn check_secret(self) {
        const SHORTEST_SECRET: usize = 16;
        let (text, mut warnings) = (self.node.text(), self.context.warnings.borrow_mut());
        // A random secret may have a comma in it.
        if !suspicious::resembles_list(text, SHORTEST_SECRET) {
            warnings.remove(&self.node.place);
        }
        if suspicious::resembles_path(text, self.context.directory) {
            warnings.insert(self.node.place, suspicious::PATH_AS_SECRET);
        }
    }

    fn shape(self) -> &'static str {
        match self.node.kind {
            NodeKind::Scalar(_, ScalarType::Null) => "Null",
            NodeKind::Scalar(..) => "Scalar",
            NodeKind::List(_) => "List",
            NodeKind::Map(_) => "Map",
        }
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            let text = self.text("a whole number")?;
            match text.replace('_', "").parse() {
                Ok(number) => visitor.visit_i64(number),
                Err(_) => Err(self.expected("a whole number")),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Typed<'de> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.node.kind {
            NodeKind::Scalar(_, ScalarType::Null) => visitor.visit_unit(),
            NodeKind::Scalar(_, ScalarType::Bool(value)) => visitor.visit_bool(*value),
            NodeKind::Scalar(_, ScalarType::Integer(value)) => visitor.visit_i128(*value),
            NodeKind::Scalar(_, ScalarType::Float(value)) => visitor.visit_f64(*value),
            NodeKind::Scalar(text, ScalarType::Text | ScalarType::Variable) => visitor.visit_str(text),
            NodeKind::List(_) => self.deserialize_seq(visitor),
            NodeKind::Map(_) => self.deserialize_map(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text("true or false")?.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => visitor.visit_bool(true),
            "false" | "no" | "off" => visitor.visit_bool(false),
            _ => Err(self.expected("true or false")),
        }
    }

    whole_numbers!(deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64 deserialize_i32 deserialize_i64);

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_str(self.text("text")?)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    /// A key with no value is a mistake, never a default: an empty `require:` must not open a route.
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Error> {
        if name == "$secret" {
            self.check_secret();
        }
        let is_pem_file = name == "$pem" && !pem::is_text(self.node.text());
        if !is_pem_file && !matches!(name, "$file" | "$path") {
            return visitor.visit_newtype_struct(self);
        }
        let written = self.text("a path")?;
        // Every later error would quote the path.
        if written.trim_end().contains('\n') || pem::is_text(written) {
            return Err(self.expected("the path of a file, not its content"));
        }
        let path = self.context.directory.join(written);
        if name != "$path" {
            self.context.files.borrow_mut().push(path.clone());
        }
        visitor.visit_newtype_struct(StrDeserializer::new(&path.to_string_lossy()))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.node.kind {
            NodeKind::List(items) => visitor.visit_seq(Items(self, items.iter())),
            _ => Err(self.expected("a list")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match &self.node.kind {
            NodeKind::Map(entries) => {
                visitor.visit_map(Entries { parent: self, rest: entries.iter(), value: self.node })
            }
            _ => Err(self.expected("a map of `name: value` lines")),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match &self.node.kind {
            _ if name == "$located" => visitor.visit_seq(LocatedFields { place: Some(self.node.place), value: self }),
            NodeKind::Map(_) => self.deserialize_map(visitor),
            _ => Err(self.expected(&format!("`key: value` lines (such as {})", keys[..keys.len().min(3)].join(", ")))),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        if name == "$shape" {
            if variants.contains(&"List") {
                self.check_list();
            }
            let fitting = variants.iter().find(|variant| **variant == self.shape());
            let name = fitting.or(variants.last()).copied().unwrap_or_default();
            return visitor.visit_enum(Variant { name, value: Some(self) }).map_err(|mut error| {
                if variants.contains(&"List") && self.node.text().contains(", ") {
                    error.message = "several values are written as a list: [first, second]".to_owned();
                }
                error
            });
        }
        let (word, value) = match &self.node.kind {
            NodeKind::Map(entries) if entries.len() == 1 => (entries[0].0.text(), Some(self.child(&entries[0].1))),
            _ => (self.text(&format!("one of: {}", variants.join(", ")))?, None),
        };
        let name = variants.iter().copied().find(|variant| variant.eq_ignore_ascii_case(word));
        visitor.visit_enum(Variant { name: name.unwrap_or(word), value })
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i128 u128 f32 f64 char bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

struct Items<'a>(Typed<'a>, std::slice::Iter<'a, Node>);

impl<'de> de::SeqAccess<'de> for Items<'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let Self(parent, rest) = self;
        rest.find(|item| parent.keeps(item)).map(|item| parent.child(item).read(seed)).transpose()
    }
}

struct Entries<'a> {
    parent: Typed<'a>,
    rest: std::slice::Iter<'a, (Node, Node)>,
    value: &'a Node,
}

impl<'de> de::MapAccess<'de> for Entries<'de> {
    type Error = Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        let parent = self.parent;
        let Some((key, value)) = self.rest.find(|(key, value)| parent.keeps(key) && parent.keeps(value)) else {
            return Ok(None);
        };
        self.value = value;
        parent.child(key).read(seed).map(Some).map_err(|mut error| {
            // In `{secret: a,b}`, the rest of the secret has become a key.
            if error.about_key && parent.child(value).shape() == "Null" && !error.message.contains("did you mean") {
                error.message = "unknown key without a value; inside { }, text with a comma needs quotes".to_owned();
                error.about_key = false;
            }
            error
        })
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Error> {
        self.parent.child(self.value).read(seed)
    }
}

/// The two fields of a `Located`: the node's place, then the node.
struct LocatedFields<'a> {
    place: Option<Place>,
    value: Typed<'a>,
}

impl<'de> de::SeqAccess<'de> for LocatedFields<'de> {
    type Error = Error;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Error> {
        match self.place.take() {
            Some(place) => seed.deserialize(place.0.into_deserializer()).map(Some),
            None => seed.deserialize(self.value).map(Some),
        }
    }
}

struct Variant<'a> {
    name: &'a str,
    value: Option<Typed<'a>>,
}

impl<'de> de::EnumAccess<'de> for Variant<'de> {
    type Error = Error;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Error> {
        Ok((seed.deserialize(StrDeserializer::<Error>::new(self.name))?, self))
    }
}

impl<'de> Variant<'de> {
    fn content(&self) -> Result<Typed<'de>, Error> {
        self.value.ok_or_else(|| de::Error::custom(format_args!("write it as {{{}: ...}}", self.name)))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'de> {
    type Error = Error;

    fn unit_variant(self) -> Result<(), Error> {
        match self.value {
            Some(value) if value.shape() != "Null" => {
                Err(de::Error::custom(format_args!("`{}` stands alone and takes no value", self.name)))
            }
            _ => Ok(()),
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Error> {
        seed.deserialize(self.content()?)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Error> {
        self.content()?.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &'static [&'static str], visitor: V) -> Result<V::Value, Error> {
        self.content()?.deserialize_map(visitor)
    }
}
