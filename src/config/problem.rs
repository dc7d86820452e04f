//! Mistakes and warnings, collected so that one run reports them all.

use std::fmt;

use super::document::Place;

/// What compiling a configuration found wrong or risky.
#[derive(Default)]
pub struct Problems(pub(super) Vec<Problem>);

#[derive(PartialEq)]
pub(super) struct Problem {
    pub place: Place,
    pub message: String,
    pub is_warning: bool,
}

impl Problems {
    pub fn error(&mut self, place: Place, message: impl Into<String>) {
        self.add(Problem { place, message: message.into(), is_warning: false });
    }

    pub fn warn(&mut self, place: Place, message: impl Into<String>) {
        self.add(Problem { place, message: message.into(), is_warning: true });
    }

    /// Reports a failure at `place`, so that the caller can go on looking for more.
    pub fn take<T>(&mut self, place: Place, result: Result<T, impl fmt::Display>) -> Option<T> {
        result.map_err(|error| self.error(place, error.to_string())).ok()
    }

    /// The position of `name` among `known`, or an error that gives the nearest spelling.
    pub fn look_up<'a>(
        &mut self,
        what: &str,
        name: &super::Located<String>,
        known: impl Iterator<Item = &'a String> + Clone,
    ) -> Option<usize> {
        let index = known.clone().position(|known| *known == name.value);
        if index.is_none() {
            let hint = did_you_mean(name, known.map(String::as_str));
            self.error(name.place, format!("there is no {what} named `{}`{hint}", name.value));
        }
        index
    }

    pub fn has_errors(&self) -> bool {
        self.0.iter().any(|problem| !problem.is_warning)
    }

    /// A mistake in `defaults` is found once for each route, but reported once.
    fn add(&mut self, problem: Problem) {
        if !self.0.contains(&problem) {
            self.0.push(problem);
        }
    }
}

/// The end of an error message: the nearest of `known`, or all of them when none is near.
pub fn did_you_mean<'a>(written: &str, known: impl Iterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.collect();
    let written = written.to_lowercase();
    // Two or three letters resemble any long word that has them.
    let likeness = |word: &str| match word.to_lowercase() {
        word if written.len() * 2 < word.len() && !word.contains(&written) => 0.0,
        word => strsim::jaro_winkler(&written, &word),
    };
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        None => String::new(),
        Some(nearest) if likeness(nearest) > 0.75 => format!("; did you mean `{nearest}`?"),
        Some(_) => format!("; expected one of: {}", known.join(", ")),
    }
}
