//! The tree of a document.

use std::sync::Arc;

use indexmap::IndexMap;

use super::problem::Position;

/// Aliases share the node of their anchor, and so its position.
pub(super) struct YamlNode {
    pub position: Position,
    pub content: Content,
}

pub(super) enum Content {
    /// Untyped, since only the reader knows whether `007` is a number.
    Scalar {
        text: String,
        /// Nothing, `~` or `null`, without quotes.
        null: bool,
    },
    List(Vec<Arc<YamlNode>>),
    Map(Box<Entries>),
}

pub(super) type Entries = IndexMap<String, Entry>;

#[derive(Clone)]
pub(super) struct Entry {
    pub key_position: Position,
    pub value: Arc<YamlNode>,
}

impl YamlNode {
    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Scalar { null: true, .. })
    }

    /// Names the kind of node for messages, and never its value, which could be a misplaced secret.
    pub fn kind(&self) -> &'static str {
        match self.content {
            Content::Scalar { null: true, .. } => "nothing",
            Content::Scalar { .. } => "a single value",
            Content::List(_) => "a list",
            Content::Map(_) => "a map",
        }
    }
}
