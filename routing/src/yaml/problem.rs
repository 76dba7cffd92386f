//! What is wrong with a file, where, and the likely fix.

use std::fmt::{self, Write};

/// The most of a file's own text that a message repeats, and the longest name that is matched.
const MAX_QUOTED_CHARS: usize = 64;

/// Lines and columns count from 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Position {
    pub line: usize,
    pub column: usize,
}

impl Position {
    pub const START: Self = Self { line: 1, column: 1 };

    /// The position of whatever follows `text`.
    pub fn after(text: &str) -> Self {
        let last_line = text.rsplit('\n').next().unwrap_or_default();
        Self { line: text.matches('\n').count() + 1, column: last_line.chars().count() + 1 }
    }
}

impl From<&serde_yaml::Location> for Position {
    fn from(location: &serde_yaml::Location) -> Self {
        Self { line: location.line(), column: location.column() }
    }
}

/// An error or warning about one place in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    pub line: usize,
    pub column: usize,
    pub message: String,
    pub hint: Option<String>,
}

impl Problem {
    pub(crate) fn new(Position { line, column }: Position, message: impl Into<String>) -> Self {
        Self { line, column, message: printable(&message.into()), hint: None }
    }

    #[must_use]
    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(printable(&hint.into())), ..self }
    }

    /// `file:line:column: severity: message`, then any hint on a line of its own. No final newline.
    pub fn render(&self, file: &str, severity: &str) -> String {
        let Self { line, column, message, hint } = self;
        let mut text = printable(&format!("{file}:{line}:{column}: {severity}: {message}"));
        if let Some(hint) = hint {
            text += "\n  hint: ";
            text += &printable(hint);
        }
        text
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "line {}, column {}: {}", self.line, self.column, self.message)
    }
}

impl std::error::Error for Problem {}

/// Escapes what could drive a terminal, forge a log line, or hide inside a name.
fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        let invisible = matches!(character,
            '\u{A0}' | '\u{200B}'..='\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2060}'..='\u{2069}' | '\u{FEFF}');
        if character.is_control() || invisible {
            let _ = write!(escaped, "{}", character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Text from the file, in backticks and cut short.
pub(crate) fn quoted(text: &str) -> String {
    format!("`{}`", shortened(text, MAX_QUOTED_CHARS))
}

pub(crate) fn shortened(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}...", &text[..end]),
        None => text.to_owned(),
    }
}

/// A hint that names what [`suggest`] finds.
pub(crate) fn did_you_mean<'a>(
    wrong: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    suggest(wrong, known).map(|name| format!("did you mean `{name}`?"))
}

/// The known name that `wrong` is most likely a slip for, if any is close.
pub fn suggest<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let wrong = wrong.to_lowercase();
    let length = wrong.chars().count();
    if !(1..=MAX_QUOTED_CHARS).contains(&length) {
        return None;
    }
    let allowed = (length / 3).max(1);
    let distance = |name: &str| {
        let name = name.to_lowercase();
        if name.chars().count().abs_diff(length) <= allowed {
            let edits = strsim::osa_distance(&wrong, &name);
            if edits <= allowed && edits < length {
                return Some(edits);
            }
        }
        // `mem` for `memcached` is many edits away, yet a fair guess when nothing is closer.
        (length >= 3 && name.starts_with(&wrong)).then_some(allowed + 1)
    };
    let close = known.into_iter().filter_map(|name| Some((distance(name)?, name)));
    close.min_by_key(|&(distance, _)| distance).map(|(_, name)| name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suggests_only_what_is_close() {
        let known = ["servers", "timeout", "connect_timeout", "ttl", "a"];
        for (wrong, expected) in [
            ("server", Some("servers")),
            ("TIMEOUT", Some("timeout")),
            ("timeuot", Some("timeout")),
            ("connect-timeout", Some("connect_timeout")),
            ("connect", Some("connect_timeout")),
            ("tll", Some("ttl")),
            ("b", None),
            ("banana", None),
            ("", None),
        ] {
            assert_eq!(suggest(wrong, known), expected, "{wrong}");
        }
    }

    #[test]
    fn renders_without_control_characters() {
        let problem = Problem::new(Position::after("a\né"), "bad `\u{1b}[2Jé\n`").with_hint("x\ty");
        let expected = "f.yaml:2:2: warning: bad `\\u{1b}[2Jé\\n`\n  hint: x\\ty";
        assert_eq!(problem.render("f.yaml", "warning"), expected);
    }
}
