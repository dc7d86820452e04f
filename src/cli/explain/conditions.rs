//! A condition in words, with the values that it saw.

use super::page::{Mark, Page, join};
use super::sample::Tokens;
use crate::identity::ClaimPath;
use crate::policy::{Condition, Facts, Source, Value};

/// One line for the condition, and one below it for each of its parts.
pub fn show(page: &mut Page, depth: usize, condition: &Condition, facts: &Facts, tokens: &Tokens) {
    show_as(page, depth, "", condition, facts, tokens);
}

/// A tier that does not hold is no failure.
pub fn show_tier(page: &mut Page, number: usize, when: &Condition, facts: &Facts, tokens: &Tokens) {
    show_as(page, 1, &format!("tier {number}: "), when, facts, tokens);
}

fn show_as(page: &mut Page, depth: usize, label: &str, condition: &Condition, facts: &Facts, tokens: &Tokens) {
    let (asked, sources) = describe(condition);
    let seen = match condition {
        Condition::Methods(_) => format!("the method is {}", facts.method),
        _ if condition.outcome(facts).is_err() => "unknown: the provider left the claim out".to_owned(),
        _ => join(sources.iter().filter_map(|source| reading(source, facts, tokens)), ", "),
    };
    let mark = match condition.holds(facts) {
        false if !label.is_empty() => Mark::Idle,
        holds => holds.into(),
    };
    page.mark(depth, mark, &format!("{label}{asked}"), &seen);
    if let Condition::All(parts) | Condition::Any(parts) | Condition::None(parts) = condition {
        parts.iter().for_each(|part| show(page, depth + 1, part, facts, tokens));
    }
}

/// What a condition asks, and where it looks.
fn describe(condition: &Condition) -> (String, Vec<Source>) {
    match condition {
        Condition::All(parts) if parts.is_empty() => ("nothing".to_owned(), vec![]),
        Condition::All(_) => ("all of".to_owned(), vec![]),
        Condition::Any(_) => ("any of".to_owned(), vec![]),
        Condition::None(_) => ("none of".to_owned(), vec![]),
        Condition::Scope(scope) => (format!("has the scope {scope:?}"), vec![Source::Scopes]),
        Condition::Claim(path, wanted) => {
            (format!("claim {path} matches {}", join(wanted, " or ")), vec![Source::Claim(path.clone())])
        }
        Condition::Has(path) => (format!("has the claim {path}"), vec![Source::Claim(path.clone())]),
        Condition::EmailDomain(domains) => {
            let sources = ["email", "email_verified"].map(|name| Source::Claim(ClaimPath::new(name)));
            (format!("has an email address in {}", join(domains, " or ")), sources.into())
        }
        Condition::Param(param, source) => (format!("{param} equals {source}"), vec![param.clone(), source.clone()]),
        Condition::Ip(networks) => (format!("comes from {}", join(networks, " or ")), vec![Source::Ip]),
        Condition::Methods(methods) => (format!("uses {}", join(methods, " or ")), vec![]),
        Condition::Issuer(names) => (format!("is signed by {}", join(names, " or ")), vec![Source::Issuer]),
        Condition::Authenticated(true) => ("is signed in".to_owned(), vec![Source::User]),
        Condition::Authenticated(false) => ("is anonymous".to_owned(), vec![Source::User]),
    }
}

/// Such as `user is "42"`. A constant needs none, and a secret gets none.
pub fn reading(source: &Source, facts: &Facts, tokens: &Tokens) -> Option<String> {
    let value = match (source, source.read(facts)) {
        (Source::Constant(_) | Source::Secret(_), _) => return None,
        (_, None) if source.is_identity() && facts.identity.is_none() => return Some("no token".to_owned()),
        (Source::Scopes, None) => return Some("no scopes".to_owned()),
        (_, Some(Value::Scopes(scopes))) => return Some(format!("scopes are {:?}", scopes.join(" "))),
        (Source::Header(_) | Source::Query(_), None) => "absent or repeated".to_owned(),
        (_, None) => "absent".to_owned(),
        (_, Some(Value::Json(json))) => json.to_string(),
        (_, Some(Value::Ip(ip))) => ip.to_string(),
        (_, Some(Value::Text(text))) => format!("{:?}", tokens.shorten(&String::from_utf8_lossy(&text))),
    };
    Some(format!("{source} is {value}"))
}
