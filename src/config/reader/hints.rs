//! Finds what people type by mistake, where YAML would take it silently or explain it badly.

/// A line and a column, from 1.
type Position = (usize, usize);

const CURLY_QUOTES: [char; 5] = ['“', '”', '‘', '’', '„'];
const NO_BREAK_SPACE: char = '\u{a0}';
const MAX_OPEN_BRACKETS: usize = 256;
const TOO_DEEP: &str = "the file is nested too deeply";

/// The first character that a word processor or a web page left behind, and what to do about it.
pub fn stray_character(text: &str) -> Option<(Position, &'static str)> {
    let mut block_opened_at = None;
    text.lines().enumerate().find_map(|(index, line)| {
        let indent = line.len() - line.trim_start_matches([' ', '-']).len();
        block_opened_at = block_opened_at.filter(|&opened| indent > opened || line.trim().is_empty());
        let control = line.find(|c: char| c.is_control() && c != '\t');
        let mut found = control.map(|offset| (offset, "this is a control character; remove it"));
        if block_opened_at.is_none() {
            found = found.or_else(|| stray_in_line(line));
            let last_word = line.split(" #").next().and_then(|code| code.split_whitespace().next_back());
            block_opened_at = matches!(last_word, Some("|" | "|-" | "|+" | ">" | ">-" | ">+")).then_some(indent);
        }
        found.map(|(offset, message)| ((index + 1, line[..offset].chars().count() + 1), message))
    })
}

/// Within a sentence, or in quotes, such characters are the writer's own.
fn stray_in_line(line: &str) -> Option<(usize, &'static str)> {
    let (mut quote, mut at_start, mut in_flow) = (None, true, false);
    for (offset, character) in line.char_indices() {
        let (before, after) = (&line[..offset], &line[offset + character.len_utf8()..]);
        let ends_word = after.is_empty() || after.starts_with([' ', '\t', NO_BREAK_SPACE]);
        let ends_value = || matches!(after.trim_start().chars().next(), None | Some('#' | ',' | ']' | '}'));
        match character {
            _ if quote.is_some() => quote = quote.filter(|&open| open != character),
            '#' if before.is_empty() || before.ends_with([' ', '\t']) => break,
            '\u{200b}' | '\u{2060}' | '\u{feff}' => {
                return Some((offset, "there is an invisible character; remove it"));
            }
            NO_BREAK_SPACE if at_start || ends_value() => {
                return Some((offset, "this is a no-break space; use a plain space"));
            }
            _ if at_start && CURLY_QUOTES.contains(&character) => {
                return Some((offset, "a curly quote is not a YAML quote; use \" or '"));
            }
            '–' | '—' if before.trim().is_empty() && ends_word => {
                return Some((offset, "this is a dash; a list item starts with a plain hyphen"));
            }
            '"' | '\'' if at_start => quote = Some(character),
            '[' | '{' if at_start => in_flow = true,
            ',' if in_flow => at_start = true,
            ':' if ends_word => at_start = true,
            '-' if ends_word => {}
            ' ' | '\t' => {}
            _ => at_start = false,
        }
    }
    None
}

/// The parser takes quadratic time over open brackets, before it gets to its own limit on depth.
pub fn endless_nesting(text: &str) -> Option<(Position, &'static str)> {
    let mut open = 0usize;
    let index = text.lines().position(|line| {
        line.bytes().any(|byte| {
            match byte {
                b'[' | b'{' => open += 1,
                b']' | b'}' => open = open.saturating_sub(1),
                _ => {}
            }
            open > MAX_OPEN_BRACKETS
        })
    })?;
    Some(((index + 1, 1), TOO_DEEP))
}

/// A syntax error in plain words. The parser's own may quote a value, and so a secret.
pub fn explain(error: &serde_yaml::Error, text: &str) -> (Option<Position>, String) {
    let cause = error.to_string();
    let says = |words: &str| cause.contains(words);
    if says("more than one document") {
        let lines =
            text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty() && !line.starts_with(['#', '%']));
        let marker = lines.skip(1).find(|(_, line)| line.starts_with("---")).map(|(index, _)| (index + 1, 1));
        return (marker, "`---` starts a second document, and the file takes only one".to_owned());
    }
    // These two are noticed only further down the file.
    let is_late = says("while scanning a quoted scalar") || says("while scanning a simple key");
    let position = last_position(&cause).filter(|_| is_late).or(error.location().map(|at| (at.line(), at.column())));
    let line = position.and_then(|(line, _)| text.lines().nth(line.checked_sub(1)?)).unwrap_or_default();
    let message = if line.chars().take_while(|c| c.is_whitespace()).any(|c| c == '\t') {
        "this line is indented with a tab; YAML takes only spaces"
    } else if says("flow") && line.contains("${") {
        "inside { } or [ ], a variable needs quotes: \"${NAME}\""
    } else if says("repetition limit") || says("aliases are expanded") {
        "the file is too large once its aliases are expanded"
    } else if says("recursion limit") {
        TOO_DEEP
    } else if says("unknown anchor") || (says("alias") && line.contains(" *")) {
        "a value that starts with * needs quotes, unless it is an alias of an anchor above"
    } else if says("invalid type") || says("invalid value") || says("cannot start any token") {
        "a value that starts with one of ! @ % ` { [ needs quotes; a variable is written ${NAME}"
    } else if says("unknown escape") {
        "inside double quotes a backslash starts an escape; use single quotes"
    } else if says("while scanning a quoted scalar") {
        "this quote is never closed"
    } else if says("while scanning a simple key") {
        "expected `key: value`, with a space after the colon"
    } else if says("mapping values are not allowed") && line.matches(": ").count() > 1 {
        "a value with `: ` in it needs quotes"
    } else if says("mapping values are not allowed") {
        "this key is indented too far, or the line above lacks its `: `"
    } else if says("while parsing a block") {
        "this does not line up with the keys or items above it, or follows a closing quote"
    } else {
        return (position, format!("this is not valid YAML: {}", cause.split(" at line ").next().unwrap_or_default()));
    };
    (position, message.to_owned())
}

/// Where the thing began that the parser was reading, which it gives only in its message.
fn last_position(cause: &str) -> Option<Position> {
    let (line, column) = cause.rsplit_once(" at line ")?.1.split_once(" column ")?;
    Some((line.parse().ok()?, column.parse().ok()?))
}
