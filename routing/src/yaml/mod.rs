//! Loads YAML as people really save it, and says where it is wrong.
//!
//! Bytes become text (`encoding`), the text is checked (`syntax`) and turned into a tree that knows
//! its positions (`load`), and the tree fills any serde type (`read`).

mod anchors;
mod encoding;
mod limits;
mod load;
mod node;
mod path;
mod probe;
mod problem;
mod read;
mod read_error;
mod scalar;
mod syntax;
#[cfg(test)]
mod tests;
mod units;
mod variables;

use std::sync::Arc;

use serde::de::DeserializeOwned;

pub(crate) use encoding::decode;
pub use limits::MAX_BYTES;
use node::YamlNode;
pub use path::Path;
pub(crate) use problem::{Position, did_you_mean, quoted, shortened};
pub use problem::{Problem, suggest};
pub use units::{Size, Span};
pub(crate) use units::{parse_span, shown_as_text};

/// Looks up an environment variable.
type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// One YAML document, with its aliases, merge keys and variables resolved.
pub struct Document {
    root: Arc<YamlNode>,
}

impl Document {
    /// `env` supplies the values for `${VAR}`.
    pub fn parse(bytes: &[u8], env: &dyn Fn(&str) -> Option<String>) -> Result<Self, Problem> {
        let text = encoding::decode(bytes)?;
        limits::skim(&text)?;
        syntax::check(&text)?;
        Ok(Self { root: load::tree(&text, env)? })
    }

    pub(crate) fn empty() -> Document {
        let content = node::Content::List(Vec::new());
        Document { root: Arc::new(YamlNode { position: Position::START, content }) }
    }

    /// Avoid `untagged` and `flatten` in `T`: serde buffers their input, which loses positions and
    /// leaves numbers as text.
    pub fn read<T: DeserializeOwned>(&self) -> Result<T, Problem> {
        T::deserialize(&*self.root).map_err(|error| error.into_problem(self.root.position))
    }

    /// Points at the value at `path`, or at its nearest ancestor that exists.
    pub fn problem(&self, path: &Path, message: impl Into<String>) -> Problem {
        Problem::new(path.find(&self.root).value, message)
    }

    /// Like [`Self::problem`], but points at the value's key if it has one.
    pub fn problem_at_key(&self, path: &Path, message: impl Into<String>) -> Problem {
        Problem::new(self.key_position(path), message)
    }

    pub(crate) fn key_position(&self, path: &Path) -> Position {
        path.find(&self.root).key
    }
}

/// Leaves out the content, which may hold secrets.
impl std::fmt::Debug for Document {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_struct("Document").finish_non_exhaustive()
    }
}
