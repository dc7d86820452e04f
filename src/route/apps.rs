//! A model of how apps read a path, written apart from `readings` so that tests can hold one against the other.

use http::Method;

use super::{HostPattern, Matcher, Table};
use crate::config::{Case, EscapedSlash, Paths, Semicolon, Suffix};

/// The routes beside `/`, by their index in the table.
const GUARDED: [&[&str]; 2] = [&["admin"], &["api", "admin"]];

/// A route table, and every app that its `paths` may describe.
pub struct Model {
    table: Table,
    apps: Vec<App>,
}

#[derive(Clone, Debug)]
struct App {
    decodes_first: bool,
    backslash_is_slash: bool,
    drops_parameters: bool,
    merges_slashes: bool,
    resolves_dots: bool,
    ignores_case: bool,
    drops_suffix: bool,
    /// It drops parameters before anything else.
    is_servlet: bool,
}

impl Model {
    /// One for each way to set `paths`.
    pub fn all() -> Vec<Self> {
        let paths = |index: usize| Paths {
            case: [None, Some(Case::Insensitive), Some(Case::Sensitive)][index % 3],
            semicolon: [None, Some(Semicolon::Parameter), Some(Semicolon::Literal)][index / 3 % 3],
            escaped_slash: [None, Some(EscapedSlash::Literal), Some(EscapedSlash::Separator)][index / 9 % 3],
            suffix: [None, Some(Suffix::Format), Some(Suffix::Literal)][index / 27],
        };
        (0..81).map(paths).map(Self::new).collect()
    }

    fn new(paths: Paths) -> Self {
        let mut table = Table::new(paths, &["json".to_owned()]);
        for segments in GUARDED.into_iter().chain([&[][..]]) {
            let path = format!("/{}", segments.join("/")).parse().unwrap();
            table.add(Matcher { hosts: vec![HostPattern::Any], path, ..Matcher::default() });
        }
        Self { table, apps: (0..128).filter_map(|habits| App::new(habits, paths)).collect() }
    }

    /// Panics if the path is given routes, and some app reads it as a path of another.
    pub fn check(&self, path: &str) {
        let Ok(matches) = self.table.lookup("", path).find(&Method::GET) else { return };
        for app in &self.apps {
            let seen = app.read(path);
            let reaches =
                |wanted: &&[&str]| seen.len() >= wanted.len() && seen.iter().zip(*wanted).all(|(a, b)| a == b);
            let route = GUARDED.iter().position(reaches).unwrap_or(GUARDED.len());
            assert!(
                matches.iter().any(|found| found.route == route),
                "{path}: {matches:?}, {app:?}, {:?}",
                self.table.paths
            );
        }
    }
}

impl App {
    /// Each bit of `habits` is one of them. `None` if `paths` says that the app is not like this.
    fn new(habits: u8, paths: Paths) -> Option<Self> {
        let [
            decodes_first,
            backslash_is_slash,
            drops_parameters,
            merges_slashes,
            resolves_dots,
            ignores_case,
            drops_suffix,
        ] = std::array::from_fn(|bit| habits >> bit & 1 == 1);
        let is_servlet = paths.semicolon == Some(Semicolon::Parameter);
        let fits = paths.case.is_none_or(|case| ignores_case == (case == Case::Insensitive))
            && (paths.semicolon.is_none() || !drops_parameters)
            && paths.escaped_slash.is_none_or(|slash| decodes_first == (slash == EscapedSlash::Separator))
            && paths.suffix.is_none_or(|suffix| drops_suffix == (suffix == Suffix::Format));
        fits.then_some(Self {
            decodes_first,
            backslash_is_slash,
            drops_parameters,
            merges_slashes,
            resolves_dots,
            ignores_case,
            drops_suffix,
            is_servlet,
        })
    }

    /// The segments that the app routes by.
    fn read(&self, path: &str) -> Vec<String> {
        let decode = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
        let name = |segment: &str| segment.split(';').next().unwrap().to_owned();
        let mut path =
            if self.is_servlet { path.split('/').map(name).collect::<Vec<_>>().join("/") } else { path.into() };
        if self.decodes_first {
            path = decode(&path);
        }
        if self.backslash_is_slash {
            path = path.replace('\\', "/");
        }
        let mut seen: Vec<String> = Vec::new();
        for segment in path.split('/').skip(1) {
            let segment = if self.drops_parameters { name(segment) } else { segment.to_owned() };
            let segment = if self.decodes_first { segment } else { decode(&segment) };
            match segment.as_str() {
                "" if self.merges_slashes => {}
                "." if self.resolves_dots => {}
                ".." if self.resolves_dots => drop(seen.pop()),
                _ => seen.push(if self.ignores_case { segment.to_uppercase().to_lowercase() } else { segment }),
            }
        }
        seen.pop_if(|last| last.is_empty());
        if let Some(last) = seen.last_mut().filter(|_| self.drops_suffix) {
            last.truncate(last.strip_suffix(".json").map_or(last.len(), str::len));
        }
        seen
    }
}
