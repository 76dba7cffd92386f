//! serde's complaints, in an operator's words.

use std::fmt::Display;

use serde::de::{self, Expected, Unexpected};

use super::problem::{Position, Problem, did_you_mean, quoted};

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct ReadError {
    message: String,
    hint: Option<String>,
    position: Option<Position>,
}

impl ReadError {
    pub fn new(message: String) -> Self {
        Self { message, hint: None, position: None }
    }

    pub fn mismatch(expected: impl Display, found: impl Display) -> Self {
        Self::new(format!("expected {expected}, found {found}"))
    }

    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    /// An error passes every node on its way out. The first is the innermost, so it stays.
    pub fn at(self, position: Position) -> Self {
        Self { position: self.position.or(Some(position)), ..self }
    }

    pub fn into_problem(self, otherwise: Position) -> Problem {
        let position = self.position.unwrap_or(otherwise);
        Problem { hint: self.hint, ..Problem::new(position, self.message) }
    }

    fn unknown(message: String, wrong: &str, known: &[&str]) -> Self {
        Self::new(message).with_hint(match did_you_mean(wrong, known.iter().copied()) {
            Some(hint) => hint,
            None if known.is_empty() => "nothing can be set here".to_owned(),
            None => format!("use {}", one_of(known)),
        })
    }
}

pub(super) fn one_of(names: &[&str]) -> String {
    match names {
        [only] => format!("`{only}`"),
        _ => format!("one of `{}`", names.join("`, `")),
    }
}

/// serde's own visitors describe what they expect by its Rust type.
fn in_plain_words(expected: &dyn Expected) -> String {
    let expected = expected.to_string();
    let translations = [
        ("a nonzero ", "a number other than 0"),
        ("struct ", "a map"),
        ("enum ", "a name, or a map with one key"),
        ("a sequence", "a list"),
        ("a string", "text"),
        ("a character", "a single character"),
    ];
    // A longer description is somebody's own wording.
    let stock = expected.split(' ').count() <= 3;
    let translation = translations.iter().find(|(start, _)| stock && expected.starts_with(start));
    translation.map_or(expected, |&(_, plain)| plain.to_owned())
}

impl de::Error for ReadError {
    fn custom<T: Display>(message: T) -> Self {
        Self::new(message.to_string())
    }

    fn invalid_type(found: Unexpected, expected: &dyn Expected) -> Self {
        let found = match found {
            // This is how `MapAccessDeserializer` reports a map without keys.
            Unexpected::Map if expected.to_string() == "enum" => {
                return Self::mismatch("a map with exactly one key", "an empty map");
            }
            Unexpected::Map => "a map",
            Unexpected::Seq => "a list",
            Unexpected::Unit => "nothing",
            _ => "a single value",
        };
        Self::mismatch(in_plain_words(expected), found)
    }

    fn invalid_value(found: Unexpected, expected: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Str(text) => quoted(text),
            Unexpected::Unsigned(number) => number.to_string(),
            Unexpected::Signed(number) => number.to_string(),
            Unexpected::Float(number) => number.to_string(),
            other => other.to_string(),
        };
        Self::mismatch(in_plain_words(expected), found)
    }

    fn invalid_length(length: usize, expected: &dyn Expected) -> Self {
        Self::mismatch(in_plain_words(expected), format_args!("a list of {length}"))
    }

    fn unknown_variant(name: &str, known: &'static [&'static str]) -> Self {
        Self::unknown(format!("{} isn't one of the choices here", quoted(name)), name, known)
    }

    fn unknown_field(name: &str, known: &'static [&'static str]) -> Self {
        match name.split_once(':') {
            // `{password:secret}` is a single key, whose second half mustn't reach a log.
            Some((name, _)) if known.contains(&name) => {
                Self::new(format!("`{name}:` needs a space after the colon"))
            }
            _ => Self::unknown(format!("unknown key {}", quoted(name)), name, known),
        }
    }

    fn missing_field(name: &'static str) -> Self {
        Self::new(format!("the key `{name}` is missing"))
    }

    fn duplicate_field(name: &'static str) -> Self {
        Self::new(format!("`{name}` is already set, under another name"))
    }
}
