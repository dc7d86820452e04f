//! Which API version a request asks for.

use http::header;

use crate::config::{self, FieldName, Located, Short, VersionFrom};
use crate::policy::{Compiler, Facts, Source};

pub static API_VERSION: FieldName = FieldName::new("x-api-version", "X-Api-Version");

pub enum VersionSource {
    /// The `version` parameter of a media type in `Accept`.
    Accept,
    Source(Source),
}

impl VersionSource {
    pub fn compile(written: &Located<Short<VersionFrom, config::Source>>, compiler: &mut Compiler) -> Self {
        match &written.value {
            Short::Brief(VersionFrom::Accept) => Self::Accept,
            Short::Brief(VersionFrom::Issuer) => Self::Source(Source::Issuer),
            Short::Full(source) => Self::Source(Source::compile(source, written.place, compiler)),
        }
    }

    /// Whether the client names the version in the same field that the app is told it in.
    pub fn is_own_field(&self) -> bool {
        matches!(self, Self::Source(Source::Header(name)) if *name == API_VERSION.0)
    }

    /// A version that is named twice reads as an empty one, which no upstream serves.
    pub fn read(&self, facts: &Facts) -> Option<Vec<u8>> {
        let request = facts.request;
        let mut named: Vec<Vec<u8>> = match self {
            Self::Source(Source::Header(name)) => facts.header(name).map(|value| value.as_bytes().into()).collect(),
            Self::Source(Source::Query(name)) => {
                let pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
                pairs.filter(|(key, _)| key == name).map(|(_, value)| value.as_bytes().into()).collect()
            }
            Self::Source(source) => return source.read(facts).map(|value| value.text().into_owned()),
            Self::Accept => {
                return request.headers.get_all(header::ACCEPT).iter().find_map(|field| {
                    let field = String::from_utf8_lossy(field.as_bytes());
                    let mut parameters = field.split([',', ';']).filter_map(|part| part.split_once('='));
                    let (_, version) = parameters.find(|(name, _)| name.trim().eq_ignore_ascii_case("version"))?;
                    Some(version.trim().trim_matches('"').into())
                });
            }
        };
        if named.len() > 1 { Some(Vec::new()) } else { named.pop() }
    }
}
