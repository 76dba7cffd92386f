//! `${VAR}` and `${VAR:-default}` in values.

use super::problem::{Position, Problem};
use super::{Environment, MAX_BYTES};

const ESCAPE_HINT: &str = "write `${NAME}` or `${NAME:-default}`, or `$${` for a literal `${`";

/// Expands in one pass: what a variable holds is never expanded again, nor read as YAML.
pub(super) fn expand(text: &str, env: Environment, at: Position) -> Result<String, Problem> {
    let malformed = |message| Problem::new(at, message).with_hint(ESCAPE_HINT);
    let mut expanded = String::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        expanded += before;
        if before.ends_with('$') {
            expanded.push('{');
            rest = after;
            continue;
        }
        let (inside, after) =
            after.split_once('}').ok_or_else(|| malformed("this `${` has no closing `}`"))?;
        let (name, default) =
            inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        if !is_name(name) {
            return Err(malformed("a variable's name takes only letters, digits and `_`"));
        }
        if default.is_some_and(|default| default.contains("${")) {
            return Err(malformed("a variable's default can't hold another variable"));
        }
        // As in a shell, the default also replaces an empty value.
        let value = env(name).filter(|value| !value.is_empty() || default.is_none());
        expanded += value.as_deref().or(default).ok_or_else(|| {
            Problem::new(at, format!("the environment variable `{name}` isn't set"))
                .with_hint(format!("set it, or give a default: `${{{name}:-value}}`"))
        })?;
        if expanded.len() > MAX_BYTES {
            let message = format!("this value expands to more than {} MiB", MAX_BYTES >> 20);
            return Err(Problem::new(at, message));
        }
        rest = after;
    }
    Ok(expanded + rest)
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(text: &str) -> Result<String, Problem> {
        let env = |name: &str| match name {
            "PORT" => Some("11211".to_owned()),
            "EMPTY" => Some(String::new()),
            "ODD" => Some("${PORT}: [$".to_owned()),
            "HUGE" => Some("x".repeat(MAX_BYTES)),
            _ => None,
        };
        expand(text, &env, Position::START)
    }

    #[test]
    fn expands() {
        for (text, expected) in [
            ("host:${PORT}", "host:11211"),
            ("${PORT:-1}${UNSET:-a:-b}", "11211a:-b"),
            ("${EMPTY}|${EMPTY:-x}|${UNSET:-}", "|x|"),
            ("$${PORT} $PORT $$ {}", "${PORT} $PORT $$ {}"),
            ("${ODD}${PORT}", "${PORT}: [$11211"),
        ] {
            assert_eq!(expanded(text).unwrap(), expected);
        }
    }

    #[test]
    fn refuses() {
        for (text, words) in [
            ("${UNSET}", "`UNSET` isn't set"),
            ("${PORT", "no closing"),
            ("${}", "letters"),
            ("${PORT:1}", "letters"),
            ("${UNSET:-${PORT}}", "another variable"),
            ("${HUGE}${HUGE}", "more than 8 MiB"),
        ] {
            assert!(expanded(text).unwrap_err().message.contains(words), "{text}");
        }
    }
}
