//! Merge keys and variables, applied to the tree so that a value is never read as YAML.

use std::collections::HashSet;

use super::document::{Node, NodeKind, Place, ScalarType};

/// Applies merge keys and `${NAME}`, and finds repeated keys.
pub fn resolve(node: &mut Node, env: &dyn Fn(&str) -> Option<String>, errors: &mut Vec<(Place, String)>) {
    match &mut node.kind {
        NodeKind::Scalar(text, _) if text.contains("${") => match substitute(text, env) {
            Ok(value) => node.kind = NodeKind::Scalar(value, ScalarType::Variable),
            Err(message) => errors.push((node.place, message)),
        },
        NodeKind::Scalar(..) => {}
        NodeKind::List(items) => items.iter_mut().for_each(|item| resolve(item, env, errors)),
        NodeKind::Map(entries) => {
            entries.iter_mut().for_each(|(_, value)| resolve(value, env, errors));
            *entries = merge(std::mem::take(entries), errors);
        }
    }
}

fn merge(entries: Vec<(Node, Node)>, errors: &mut Vec<(Place, String)>) -> Vec<(Node, Node)> {
    let (merges, mut own): (Vec<_>, Vec<_>) = entries.into_iter().partition(|(key, _)| key.text() == "<<");
    let mut seen = HashSet::new();
    own.retain(|(key, _)| {
        let first = seen.insert(key.text().to_owned());
        if !first {
            errors.push((key.place, format!("the key `{}` is repeated", key.text())));
        }
        first
    });
    for (key, value) in merges {
        let sources = match value.kind {
            NodeKind::List(items) => items,
            _ => vec![value],
        };
        for source in sources {
            let NodeKind::Map(inherited) = source.kind else {
                errors.push((key.place, "`<<` takes a map or a list of maps".to_owned()));
                continue;
            };
            own.extend(inherited.into_iter().filter(|(key, _)| seen.insert(key.text().to_owned())));
        }
    }
    own
}

fn substitute(mut text: &str, env: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    const MALFORMED: &str = "a variable is written ${NAME} or ${NAME:-default}; write $${ for a plain ${";
    let mut value = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        value.push_str(before);
        if before.ends_with('$') {
            value.push('{');
            text = rest;
            continue;
        }
        let (reference, after) = rest.split_once('}').ok_or(MALFORMED)?;
        let (name, default) = match reference.split_once(":-") {
            Some((name, default)) => (name, Some(default)),
            None => (reference, None),
        };
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(MALFORMED.to_owned());
        }
        match (env(name), default) {
            (Some(set), None) => value.push_str(&set),
            (Some(set), _) if !set.is_empty() => value.push_str(&set),
            (_, Some(default)) => value.push_str(default),
            (None, None) => return Err(format!("the environment variable {name} is not set")),
        }
        text = after;
    }
    Ok(value + text)
}
