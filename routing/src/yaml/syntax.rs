//! Checks that the text is one well-formed document, and names the usual causes when it isn't.

use serde::Deserialize;
use serde::de::IgnoredAny;

use super::problem::{Position, Problem};

/// Words of the parser's message, and the hint that goes with them. The first match is used.
const HINTS: &[(&str, &str)] = &[
    (
        "unknown anchor",
        "define it with `&name` above this line, or quote text that starts with `*`",
    ),
    ("an alias", "quote text that starts with `*`"),
    (
        "mapping values are not",
        "check the indentation, and quote text that holds `: ` or ends in `:`",
    ),
    ("escape", "inside double quotes, write a backslash as `\\\\`; or use single quotes"),
    ("quoted scalar", "a closing quote is missing"),
    ("simple key", "write `key: value`, with a space after the colon"),
    ("cannot start any token", "put this value in quotes"),
    ("flow", "look for a missing comma or bracket, and quote text that holds one"),
    ("block", "line this up with its neighbours, and quote text that starts with `[` or `{`"),
];

/// This character comes with text that is copied from a web page, and looks like a space.
const NO_BREAK_SPACE: char = '\u{A0}';

pub(super) fn check(text: &str) -> Result<(), Problem> {
    parse(text).map_err(|problem| blame_no_break_space(text).unwrap_or(problem))
}

/// The parser takes a no-break space for text, and so complains of something else, on a later line.
fn blame_no_break_space(text: &str) -> Option<Problem> {
    let position = text.lines().zip(1..).find_map(|(content, line)| {
        let (before, _) = content.split_once(NO_BREAK_SPACE)?;
        let needs_space = before.trim().is_empty() || before.ends_with([':', '-']);
        (needs_space && !before.contains('#')).then(|| Position { line, ..Position::after(before) })
    })?;
    parse(&text.replace(NO_BREAK_SPACE, " ")).ok()?;
    let message = "this is a no-break space (U+00A0), which YAML doesn't take for a space";
    Some(Problem::new(position, message).with_hint("type a plain space"))
}

fn parse(text: &str) -> Result<(), Problem> {
    let mut documents = serde_yaml::Deserializer::from_str(text);
    if let Some(first) = documents.next() {
        IgnoredAny::deserialize(first).map_err(|error| explain(text, &error))?;
    }
    // A stray `---` with nothing after it is harmless. Any other document fails to read as `()`.
    let Some(error) = documents.find_map(|later| <()>::deserialize(later).err()) else {
        return Ok(());
    };
    let position = error.location().as_ref().map_or(Position::START, Position::from);
    Err(Problem::new(position, "a second YAML document starts here, and a config is only one")
        .with_hint("remove the `---` above, or check that the file's first line isn't indented"))
}

fn explain(text: &str, error: &serde_yaml::Error) -> Problem {
    let location = error.location();
    let position = location.as_ref().map_or(Position::START, Position::from);
    let at = location.map_or(0, |location| location.index());
    let (before, after) = text.split_at_checked(at).unwrap_or((text, ""));

    let line = &text[before.rfind('\n').map_or(0, |end| end + 1)..];
    let indentation = &line[..line.len() - line.trim_start_matches([' ', '\t']).len()];
    let message = error.to_string();
    if let Some(tab) = indentation.find('\t')
        && !message.contains("flow")
    {
        let position = Position { column: tab + 1, ..position };
        let message = "this line is indented with a tab, which YAML doesn't allow";
        return Problem::new(position, message).with_hint("indent with spaces");
    }
    if line[indentation.len()..].starts_with("```") {
        return Problem::new(position, "this line is a Markdown code fence, which isn't YAML")
            .with_hint("remove the lines that start with ```");
    }
    if before.ends_with('$') && after.starts_with('{') {
        let position = Position::after(&before[..before.len() - 1]);
        return Problem::new(position, "a variable inside `{...}` or `[...]` needs quotes")
            .with_hint("quote the whole value, as in \"${NAME}\"; it can still be a number");
    }

    let own_position = format!(" at line {} column {}", position.line, position.column);
    let message = message.replacen(&own_position, "", 1);
    let hint = HINTS.iter().find(|(words, _)| message.contains(words));
    let hint = hint.map(|&(_, hint)| hint.to_owned());
    Problem { hint, ..Problem::new(position, format!("this isn't valid YAML: {message}")) }
}
