//! Reads a YAML file into a type, and reports every mistake that it can find in one go.

mod hints;

use std::cell::RefCell;
use std::collections::HashSet;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use super::document::{self, NodeKind, Place, ScalarType};
use super::problem::Problems;
use super::report::{Finding, Report};
use super::resolve::resolve;
use super::text;
use super::typed::{Context, Typed};

/// Finding the line of a problem reads the file again, so their number is bounded.
const MAX_FINDINGS: usize = 25;

#[derive(Clone)]
pub struct YamlFile {
    path: PathBuf,
    text: String,
    variables: Vec<(String, String)>,
}

impl YamlFile {
    pub fn open(path: &Path) -> Result<Self, Report> {
        Ok(Self::from_text(path, text::read(path).map_err(Report::sentence)?))
    }

    pub fn from_text(path: impl Into<PathBuf>, text: String) -> Self {
        Self { path: path.into(), text, variables: Vec::new() }
    }

    /// Gives `${name}` a value, whatever the environment holds.
    pub fn with_variable(mut self, name: &str, value: impl Into<String>) -> Self {
        self.variables.push((name.to_owned(), value.into()));
        self
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What relative paths in the file start from.
    pub fn directory(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    pub fn line_of(&self, place: Place) -> Option<usize> {
        document::locate(&self.text, place).map(|(line, _)| line)
    }

    /// The typed content, and the other files that it names.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<(T, Vec<PathBuf>), Report> {
        self.parse_and_warn(&mut Problems::default())
    }

    /// The same, with warnings about suspicious values.
    pub fn parse_and_warn<T: DeserializeOwned>(&self, problems: &mut Problems) -> Result<(T, Vec<PathBuf>), Report> {
        if let Some((position, message)) =
            hints::endless_nesting(&self.text).or_else(|| hints::stray_character(&self.text))
        {
            return Err(self.error_at(Some(position), message.to_owned()));
        }
        let mut root = document::parse(&self.text).map_err(|error| {
            let (position, message) = hints::explain(&error, &self.text);
            self.error_at(position, message)
        })?;
        if matches!(root.kind, NodeKind::Scalar(_, ScalarType::Null)) {
            return Err(Report::sentence(format!("{} is empty", self.path.display())));
        }
        let mut errors = Vec::new();
        resolve(&mut root, &|name| self.variable(name), &mut errors);
        errors.truncate(MAX_FINDINGS);

        let skipped: HashSet<Place> = errors.iter().map(|(place, _)| *place).collect();
        let mut context =
            Context { directory: self.directory(), skipped, files: RefCell::default(), warnings: RefCell::default() };
        let mut findings: Vec<_> = errors.into_iter().map(|(place, message)| self.finding(place, message)).collect();
        while context.skipped.len() < 4 * MAX_FINDINGS && findings.len() < MAX_FINDINGS {
            let error = match (Typed { node: &root, context: &context }).read(PhantomData::<T>) {
                Ok(value) if findings.is_empty() => {
                    context.warnings.take().into_iter().for_each(|(place, message)| problems.warn(place, message));
                    return Ok((value, context.files.into_inner()));
                }
                Ok(_) => break,
                Err(error) => error,
            };
            let place = error.place.unwrap_or(root.place);
            if !context.skipped.insert(place) {
                break;
            }
            if !error.follows {
                findings.push(Finding { about_key: error.about_key, ..self.finding(place, error.message) });
            }
        }
        Err(Report::new(&self.path, &self.text, findings))
    }

    /// Gives the problems that compiling found their lines in the file.
    pub fn report(&self, mut problems: Problems) -> Report {
        problems.0.sort_by_key(|problem| problem.is_warning);
        let findings = problems
            .0
            .into_iter()
            .take(MAX_FINDINGS)
            .map(|problem| Finding { is_warning: problem.is_warning, ..self.finding(problem.place, problem.message) });
        Report::new(&self.path, &self.text, findings.collect())
    }

    fn variable(&self, name: &str) -> Option<String> {
        let given = self.variables.iter().find(|(given, _)| given == name);
        given.map(|(_, value)| value.clone()).or_else(|| std::env::var(name).ok())
    }

    fn finding(&self, place: Place, message: String) -> Finding {
        Finding { position: document::locate(&self.text, place), message, ..Finding::default() }
    }

    fn error_at(&self, position: Option<(usize, usize)>, message: String) -> Report {
        Report::new(&self.path, &self.text, vec![Finding { position, message, ..Finding::default() }])
    }
}
