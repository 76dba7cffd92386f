//! The way from the top of a document to one of its values.

use std::fmt;
use std::sync::Arc;

use super::node::{Content, YamlNode};
use super::problem::Position;

/// Displays as `pools.users.servers[0]`. A longer path shares the one it was built from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Path(Option<Arc<(Path, Step)>>);

#[derive(Debug, PartialEq, Eq)]
enum Step {
    Key(String),
    Index(usize),
}

/// As far as a path leads. Without a key of its own, a value stands in for it.
pub(super) struct Found<'a> {
    pub key: Position,
    pub value: Position,
    /// `None` once a step has led nowhere.
    node: Option<&'a YamlNode>,
}

impl Path {
    pub fn root() -> Self {
        Self(None)
    }

    #[must_use]
    pub fn key(&self, key: impl AsRef<str>) -> Self {
        self.then(Step::Key(key.as_ref().to_owned()))
    }

    #[must_use]
    pub fn index(&self, index: usize) -> Self {
        self.then(Step::Index(index))
    }

    fn then(&self, step: Step) -> Self {
        Self(Some(Arc::new((self.clone(), step))))
    }

    pub(super) fn find<'a>(&self, root: &'a YamlNode) -> Found<'a> {
        let found = |key, node: &'a YamlNode| Found { key, value: node.position, node: Some(node) };
        let Some((parent, step)) = self.0.as_deref() else {
            return found(root.position, root);
        };
        let parent = parent.find(root);
        let child = match (parent.node.map(|node| &node.content), step) {
            (Some(Content::Map(entries)), Step::Key(key)) => {
                // The name of a choice is read in any case, so the path may spell it differently.
                let only = if entries.len() == 1 { entries.first() } else { None };
                let in_any_case = only.filter(|(name, _)| name.eq_ignore_ascii_case(key));
                let entry = entries.get_key_value(key).or(in_any_case);
                entry.map(|(_, entry)| found(entry.key_position, &entry.value))
            }
            (Some(Content::List(items)), Step::Index(index)) => {
                items.get(*index).map(|item| found(item.position, item))
            }
            _ => None,
        };
        child.unwrap_or(Found { node: None, ..parent })
    }
}

impl fmt::Display for Path {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.0.as_deref() {
            None => Ok(()),
            Some((Self(None), Step::Key(key))) => formatter.write_str(key),
            Some((parent, Step::Key(key))) => write!(formatter, "{parent}.{key}"),
            Some((parent, Step::Index(index))) => write!(formatter, "{parent}[{index}]"),
        }
    }
}
