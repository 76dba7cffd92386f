//! Watches what stands in front of each node: its `&anchor` or `!tag`.

use std::collections::HashMap;

use super::problem::{Position, Problem, quoted};

pub(super) struct Anchors<'text> {
    /// The text from `position` on. It only moves forward, so all checks together are one pass.
    rest: &'text str,
    position: Position,
    lines: HashMap<&'text str, usize>,
}

impl<'text> Anchors<'text> {
    pub fn new(text: &'text str) -> Self {
        Self { rest: text, position: Position::START, lines: HashMap::new() }
    }

    /// Refuses a name that is anchored twice, since `serde_yaml` would then resolve its aliases to
    /// the wrong node; and tags, which could hide an anchor.
    pub fn check(&mut self, node: Position) -> Result<(), Problem> {
        let mut characters = self.rest.chars();
        while self.position < node {
            let Position { line, column } = self.position;
            self.position = match characters.next() {
                Some('\n') => Position { line: line + 1, column: 1 },
                Some(_) => Position { line, column: column + 1 },
                None => break,
            };
        }
        self.rest = characters.as_str();
        if self.position != node {
            return Ok(());
        }
        if self.rest.starts_with('!') {
            return Err(tag_refused(node));
        }
        let Some(after) = self.rest.strip_prefix('&') else { return Ok(()) };
        // Step past the `&`, since a map and its first key can both start here.
        self.rest = after;
        self.position.column += 1;
        let in_name = |it: char| it.is_ascii_alphanumeric() || it == '_' || it == '-';
        let name = after.split(|it| !in_name(it)).next().unwrap_or_default();
        let Some(first) = self.lines.insert(name, node.line) else { return Ok(()) };
        let message = format!("the anchor {} is already used on line {first}", quoted(name));
        Err(Problem::new(node, message).with_hint("give each anchor its own name"))
    }
}

pub(super) fn tag_refused(position: Position) -> Problem {
    Problem::new(position, "`!` starts a YAML tag, and tags aren't supported")
        .with_hint("remove the tag, or put the value in quotes if the `!` is part of it")
}
