//! `tollgate test`: a table of requests, and what must become of each.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use http::HeaderValue;
use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::Value;

use super::Outcome;
use super::explain::{AssumedCaller, DryRun, Environment, FAILED, FAINT, PASSED, Prediction, STRONG, SampleRequest};
use crate::config::{FieldName, List, Located, MethodName, Problems, YamlFile};

const MAX_REPEATS: u32 = 100_000;
const NONE: &str = "(none)";

/// Run a table of requests against the configuration, offline, and compare the outcomes with those expected
#[derive(clap::Args)]
#[command(after_help = "Example:
  tollgate test gateway.test.yaml

A table is a list of cases:
  - name: a customer cannot read billing
    request: GET /api/billing
    claims: {sub: \"42\", scope: read}
    expect: {status: 403, code: insufficient_scope}")]
pub struct Args {
    /// The tables [default: gateway.test.yaml for gateway.yaml]
    #[arg(value_name = "FILE")]
    tables: Vec<PathBuf>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: Option<String>,
    request: Located<String>,
    #[serde(default)]
    headers: IndexMap<FieldName, List<String>>,
    ip: Option<Located<String>>,
    claims: Option<IndexMap<String, Value>>,
    issuer: Option<String>,
    repeat: Option<Located<u32>>,
    expect: Located<Expectation>,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(deny_unknown_fields, default)]
struct Expectation {
    status: Option<u16>,
    code: Option<Expected>,
    would_refuse: Option<Expected>,
    route: Option<Expected>,
    upstream: Option<Expected>,
    target: Option<Expected>,
    headers: IndexMap<FieldName, Expected>,
}

/// A value, or `null` for none.
#[derive(Deserialize, PartialEq)]
#[serde(rename = "$shape")]
enum Expected {
    Null,
    Text(String),
}

/// One expectation beside what happened, as they may be shown.
struct Row {
    what: String,
    expected: String,
    actual: String,
    holds: bool,
}

pub fn run(mut args: Args, config: &Path) -> Outcome {
    if args.tables.is_empty() {
        args.tables.push(config.with_extension("test.yaml"));
    }
    let mut environment = Environment::new(super::load(config)?)?;
    let (mut output, mut passed, mut failed) = (String::new(), 0, 0);
    for path in &args.tables {
        let file = YamlFile::open(path)?;
        let (cases, _): (Located<Vec<Located<Case>>>, _) = file.parse()?;
        let mut problems = Problems::default();
        if cases.is_empty() {
            problems.error(cases.place, "the table has no cases");
        }
        super::block_on(async {
            for case in cases.iter() {
                let Some(dry_run) = dry_run(case, &mut environment, &mut problems).await else { continue };
                *(if dry_run.explanation.is_none() { &mut passed } else { &mut failed }) += 1;
                output += &report(case, &dry_run, &file);
            }
            Ok(())
        })?;
        if problems.has_errors() {
            return Err(file.report(problems));
        }
    }
    let style = if failed == 0 { PASSED } else { FAILED }.bold();
    super::print(&format!("{}\n\n{style}{passed} passed, {failed} failed{style:#}\n", output.trim_end()))?;
    Ok(failed == 0)
}

/// Only a case that fails is explained.
async fn dry_run(case: &Located<Case>, environment: &mut Environment, problems: &mut Problems) -> Option<DryRun> {
    if *case.expect == Expectation::default() {
        problems.error(case.expect.place, "this case expects nothing, so it cannot fail; give at least a `status`");
    }
    let mut times = 1;
    if let Some(repeat) = &case.repeat {
        let count = Some(repeat.value).filter(|count| (1..=MAX_REPEATS).contains(count));
        times = problems.take(repeat.place, count.ok_or(format!("`repeat` is from 1 to {MAX_REPEATS}")))?;
    }
    let ip = match &case.ip {
        Some(ip) => Some(problems.take(ip.place, ip.parse().map_err(|_| "expected an address, such as 10.0.0.1"))?),
        None => None,
    };
    let sample = problems.take(case.request.place, case.sample(ip))?;
    let fails = |prediction: &Prediction| case.expect.compare(prediction).iter().any(|row| !row.holds);
    problems.take(case.place, environment.dry_run(&sample, times, fails).await)
}

fn report(case: &Located<Case>, dry_run: &DryRun, file: &YamlFile) -> String {
    let name = case.name.as_ref().unwrap_or(&case.request);
    let Some(explanation) = &dry_run.explanation else { return format!("{PASSED}ok{PASSED:#}    {name}\n") };
    let line = file.line_of(case.place).unwrap_or_default();
    let mut text = format!("{FAILED}FAIL{FAILED:#}  {name}  {FAINT}({}:{line}){FAINT:#}\n\n", file.path().display());
    let rows = case.expect.compare(&dry_run.prediction);
    let left = rows.iter().map(|row| row.what.len()).fold(0, usize::max);
    let middle = rows.iter().map(|row| row.expected.chars().count()).fold("expected".len(), usize::max);
    text += &format!("        {:left$}  {STRONG}{:middle$}  actual{STRONG:#}\n", "", "expected");
    for Row { what, expected, actual, holds } in rows {
        let (style, sign) = if holds { (PASSED, '✓') } else { (FAILED, '✗') };
        text += &format!("      {style}{sign}{style:#} {what:left$}  {expected:middle$}  {style}{actual}{style:#}\n");
    }
    text.push('\n');
    text.extend(explanation.lines().map(|line| format!("      {line}").trim_end().to_owned() + "\n"));
    text + "\n"
}

impl Case {
    fn sample(&self, ip: Option<IpAddr>) -> Result<SampleRequest, String> {
        let [method, url] = self.request.split_whitespace().collect::<Vec<_>>()[..] else {
            return Err("a request is a method and a path or URL, such as `GET /api/users`".to_owned());
        };
        let headers =
            self.headers.iter().flat_map(|(name, values)| values.iter().map(|value| (name.clone(), value.clone())));
        let assumed = (self.claims.is_some() || self.issuer.is_some()).then(|| AssumedCaller {
            issuer: self.issuer.clone(),
            claims: self.claims.clone().into_iter().flatten().collect(),
            ..AssumedCaller::default()
        });
        SampleRequest::new(method.parse::<MethodName>()?.0, url, headers, ip, assumed)
    }
}

impl Expectation {
    fn compare(&self, prediction: &Prediction) -> Vec<Row> {
        let status = self.status.map(|status| Expected::Text(status.to_string()));
        let simple = [
            ("status", &status, Some(prediction.status.as_str())),
            ("code", &self.code, prediction.code),
            ("would_refuse", &self.would_refuse, prediction.would_refuse),
            ("route", &self.route, prediction.route.as_deref()),
            ("upstream", &self.upstream, prediction.upstream.as_deref()),
            ("target", &self.target, prediction.forwarded.as_ref().map(|(target, _)| target.as_str())),
        ];
        let simple =
            simple.into_iter().filter_map(|(what, wanted, actual)| Some(wanted.as_ref()?.beside(what, actual)));
        simple.chain(self.headers.iter().map(|(name, wanted)| compare_header(name, wanted, prediction))).collect()
    }
}

/// A request that never reaches the app meets no expectation of what the app gets, not even `null`.
fn compare_header(field: &FieldName, wanted: &Expected, prediction: &Prediction) -> Row {
    let name = &field.0;
    let Some((_, headers)) = &prediction.forwarded else {
        return Row { holds: false, ..wanted.beside(field.spelling(), Some("(not forwarded)")) };
    };
    let values: Vec<_> = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes())).collect();
    let row = wanted.beside(field.spelling(), Some(values.join(", ")).filter(|_| !values.is_empty()).as_deref());
    match headers.get(name).filter(|value| HeaderValue::is_sensitive(value)).map(Prediction::show) {
        Some(mask) if *wanted != Expected::Null => Row { expected: mask.clone(), actual: mask, ..row },
        Some(mask) => Row { actual: mask, ..row },
        None => row,
    }
}

impl Expected {
    fn beside(&self, what: &str, actual: Option<&str>) -> Row {
        let expected = match self {
            Self::Null => None,
            Self::Text(text) => Some(text.as_str()),
        };
        let shown = |value: Option<&str>| value.unwrap_or(NONE).to_owned();
        Row { what: what.to_owned(), expected: shown(expected), actual: shown(actual), holds: expected == actual }
    }
}
