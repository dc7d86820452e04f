//! Shows mistakes and warnings against the file, without showing its secrets.

use std::fmt;
use std::path::Path;

use annotate_snippets::{AnnotationKind, Group, Level, Origin, Renderer, Snippet};

#[derive(Debug, Default)]
pub(super) struct Finding {
    pub position: Option<(usize, usize)>,
    pub message: String,
    pub is_warning: bool,
    pub about_key: bool,
}

/// Findings with their lines, ready to print.
#[derive(Debug, Default)]
pub struct Report {
    path: String,
    findings: Vec<(Finding, Option<String>)>,
}

impl Report {
    pub(super) fn new(path: &Path, text: &str, mut findings: Vec<Finding>) -> Self {
        findings.sort_by_key(|finding| (finding.is_warning, finding.position));
        let lines: Vec<&str> = text.lines().collect();
        let with_excerpt = |mut finding: Finding| {
            // A message may quote a value, which must not break a log line or steer a terminal.
            finding.message = finding.message.replace(char::is_control, "\u{fffd}");
            let excerpt = excerpt(&lines, &finding);
            (finding, excerpt)
        };
        Self { path: path.display().to_string(), findings: findings.into_iter().map(with_excerpt).collect() }
    }

    /// An error that belongs to no line.
    pub fn sentence(message: String) -> Self {
        Self { path: String::new(), findings: vec![(Finding { message, ..Finding::default() }, None)] }
    }

    pub fn len(&self) -> usize {
        self.findings.len()
    }

    /// One line for each finding, for the log.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        self.findings.iter().map(|(finding, _)| match finding.position {
            Some((line, _)) => format!("{}:{line}: {}", self.path, finding.message),
            None => finding.message.clone(),
        })
    }

    /// With colours, which `anstream` removes where they are not wanted.
    pub fn styled(&self) -> String {
        self.render(&Renderer::styled())
    }

    fn render(&self, renderer: &Renderer) -> String {
        let render = |(finding, excerpt): &(Finding, Option<String>)| {
            let level = if finding.is_warning { Level::WARNING } else { Level::ERROR };
            let mut group = Group::with_title(level.primary_title(&finding.message));
            match (finding.position, excerpt) {
                (Some((line, column)), Some(text)) => {
                    let mark = AnnotationKind::Primary.span(word_at(text, column));
                    group = group.element(Snippet::source(text).path(&self.path).line_start(line).annotation(mark));
                }
                (Some((line, column)), None) => {
                    group = group.element(Origin::path(&self.path).line(line).char_column(column));
                }
                (None, _) => {}
            }
            renderer.render(&[group])
        };
        self.findings.iter().map(render).collect::<Vec<_>>().join("\n\n")
    }
}

impl From<String> for Report {
    fn from(message: String) -> Self {
        Self::sentence(message)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.render(&Renderer::plain()))
    }
}

/// The finding's line, unless it may hold a secret.
fn excerpt(lines: &[&str], finding: &Finding) -> Option<String> {
    let (number, column) = finding.position?;
    let mut line = *lines.get(number.checked_sub(1)?)?;
    // A key is no secret itself, and what follows it need not be shown.
    let mut in_doubt = line;
    if finding.about_key {
        let key = word_at(line, column);
        (in_doubt, line) = (&line[..key.start], &line[..key.end]);
    }
    let indent = |line: &str| line.len() - line.trim_start_matches([' ', '\t', '-']).len();
    let mut depth = indent(line);
    let mut keys_above = String::new();
    for above in lines[..number - 1].iter().rev().filter(|line| !line.trim().is_empty()) {
        if indent(above) < depth && !above.trim_start().starts_with('#') {
            depth = indent(above);
            keys_above.extend([above.split(':').next().unwrap_or_default(), " "]);
        }
    }
    let only_a_variable = line.split_once(": ").is_some_and(|(_, value)| {
        value
            .trim_matches([' ', '"'])
            .strip_prefix("${")
            .and_then(|rest| rest.strip_suffix('}'))
            .is_some_and(|name| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'))
    });
    let has_password = line.contains("://") && line.contains('@');
    let has_key = line.contains("PRIVATE KEY");
    let hidden = has_password || has_key || names_secret(&(keys_above + in_doubt));
    let is_printable = !line.contains(|c: char| c.is_control() && c != '\t');
    (is_printable && (only_a_variable || !hidden)).then(|| line.to_owned())
}

fn names_secret(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let words = || text.split(|character: char| !character.is_ascii_alphanumeric());
    let has = |key: &str| words().any(|word| word == key);
    let has_nearly = |key: &str| words().any(|word| strsim::damerau_levenshtein(word, key) <= 1);
    // An issuer's `token` says where to look; the admin listener's is a secret.
    ["secret", "password", "base64", "database"].into_iter().any(has_nearly)
        || has("key")
        || (has_nearly("token") && !has("issuers") && !has("limits"))
}

/// The bytes of the key or value that starts at `column`.
fn word_at(line: &str, column: usize) -> std::ops::Range<usize> {
    let start = line.char_indices().nth(column.saturating_sub(1)).map_or(line.len(), |(index, _)| index);
    let rest = &line[start..];
    let ends = [": ", ", ", " #", "]"].iter().filter_map(|end| rest.find(end));
    start..start + ends.min().unwrap_or(rest.trim_end_matches([':', ' ']).len())
}
