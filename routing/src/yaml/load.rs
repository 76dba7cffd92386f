//! Builds the tree from well-formed text, resolving aliases, merge keys and variables.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::anchors::{Anchors, tag_refused};
use super::limits::{MAX_DEPTH, MAX_NODES, MAX_TEXT_BYTES, too_deep, too_much};
use super::node::{Content, Entries, Entry, YamlNode};
use super::probe::{Item, Key, PADDING, Probed, Slot, Value, probe};
use super::problem::{Position, Problem, quoted};
use super::{Environment, variables};

pub(super) fn tree(text: &str, env: Environment) -> Result<Arc<YamlNode>, Problem> {
    let padded = [PADDING, text].concat();
    let mut loader = Loader {
        text: &padded,
        env,
        anchors: Anchors::new(text),
        collections: HashMap::new(),
        spent: Cost::default(),
        deepest: 0,
    };
    let root = loader.node(&mut padded.as_str(), Level::default())?;
    root.filter(|root| !root.is_null())
        .ok_or_else(|| Problem::new(Position::START, "the file is empty, or holds only comments"))
}

struct Loader<'text> {
    text: &'text str,
    env: Environment<'text>,
    anchors: Anchors<'text>,
    /// Every map and list met so far; `None` while still open. To meet one again is to meet an alias.
    collections: HashMap<Position, Option<Finished>>,
    spent: Cost,
    /// The greatest depth reached inside the innermost open collection.
    deepest: usize,
}

#[derive(Clone)]
struct Finished {
    node: Arc<YamlNode>,
    cost: Cost,
    height: usize,
}

#[derive(Clone, Copy, Default)]
struct Cost {
    nodes: usize,
    bytes: usize,
}

/// What lies above a node.
#[derive(Clone, Copy, Default)]
struct Level {
    depth: usize,
    key_bytes: usize,
}

impl<'text> Loader<'text> {
    fn next(
        &mut self,
        slot: &mut impl Slot<'text>,
        level: Level,
    ) -> Result<Option<Probed<'text>>, Problem> {
        let probed = probe(slot);
        let (position, bytes) = match &probed {
            None => return Ok(None),
            Some(Probed::Tagged(position)) => return Err(tag_refused(*position)),
            Some(Probed::Scalar(position, text)) => (*position, text.len()),
            Some(Probed::Collection(position)) => (*position, 0),
        };
        self.anchors.check(position)?;
        self.spend(Cost { nodes: 1, bytes: bytes + level.key_bytes }, position)?;
        Ok(probed)
    }

    fn node(
        &mut self,
        slot: &mut impl Slot<'text>,
        level: Level,
    ) -> Result<Option<Arc<YamlNode>>, Problem> {
        match self.next(slot, level)? {
            Some(Probed::Scalar(position, text)) => self.scalar(position, text).map(Some),
            Some(Probed::Collection(position)) => self.collection(slot, position, level).map(Some),
            _ => Ok(None),
        }
    }

    fn scalar(&mut self, position: Position, written: Cow<str>) -> Result<Arc<YamlNode>, Problem> {
        let null = self.is_plain(&written, &["", "~", "null", "Null", "NULL"]);
        let text = variables::expand(&written, self.env, position)?;
        self.spend(Cost { nodes: 0, bytes: text.len().saturating_sub(written.len()) }, position)?;
        Ok(Arc::new(YamlNode { position, content: Content::Scalar { text, null } }))
    }

    /// Whether a probed scalar is one of `words`, written without quotes.
    fn is_plain(&self, scalar: &str, words: &[&str]) -> bool {
        // Text that lies outside the file was built from escapes or a block, so it isn't plain.
        let start = scalar.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr());
        let unquoted = |(before, from): (&str, &str)| {
            let after = from.get(scalar.len()..).unwrap_or_default();
            let encloses = |quote| before.ends_with(quote) && after.starts_with(quote);
            !encloses('"') && !encloses('\'')
        };
        words.contains(&scalar) && self.text.split_at_checked(start).is_some_and(unquoted)
    }

    fn collection(
        &mut self,
        slot: &mut impl Slot<'text>,
        position: Position,
        level: Level,
    ) -> Result<Arc<YamlNode>, Problem> {
        if let Some(anchored) = self.collections.get(&position).cloned() {
            let Finished { node, cost, height } = anchored
                .ok_or_else(|| Problem::new(position, "this value holds an alias of itself"))?;
            self.spend(cost, position)?;
            self.reach(level.depth + height, position)?;
            return Ok(node);
        }

        let spent = self.spent;
        let deepest = std::mem::take(&mut self.deepest);
        let inside = Level { depth: level.depth + 1, ..level };
        self.reach(inside.depth, position)?;
        self.collections.insert(position, None);
        let mut outcome = None;
        let _ = slot.read(Collection { loader: self, level: inside, outcome: &mut outcome });
        let content =
            outcome.ok_or_else(|| Problem::new(position, "this value can't be read"))??;

        let node = Arc::new(YamlNode { position, content });
        let cost =
            Cost { nodes: self.spent.nodes - spent.nodes, bytes: self.spent.bytes - spent.bytes };
        let finished = Finished { node: node.clone(), cost, height: self.deepest - level.depth };
        self.collections.insert(position, Some(finished));
        self.deepest = self.deepest.max(deepest);
        Ok(node)
    }

    fn list(&mut self, mut list: impl SeqAccess<'text>, level: Level) -> Result<Content, Problem> {
        let items = std::iter::from_fn(|| self.node(&mut Item(&mut list), level).transpose());
        items.collect::<Result<_, _>>().map(Content::List)
    }

    fn map(&mut self, mut map: impl MapAccess<'text>, level: Level) -> Result<Content, Problem> {
        let mut own = Entries::new();
        let mut merged = Entries::new();
        while let Some(key) = self.next(&mut Key(&mut map), level)? {
            let (key_position, key) = key_text(key)?;
            let inside = Level { key_bytes: level.key_bytes + key.len(), ..level };
            let Some(value) = self.node(&mut Value(&mut map), inside)? else { break };
            if self.is_plain(&key, &["<<"]) {
                merge(&value, key_position, &mut merged)?;
            } else if let Some(first) = own.insert(key.to_string(), Entry { key_position, value }) {
                let line = first.key_position.line;
                let message = format!("the key {} is already set on line {line}", quoted(&key));
                return Err(Problem::new(key_position, message).with_hint("remove or rename one"));
            }
        }
        merged.extend(own);
        Ok(Content::Map(Box::new(merged)))
    }

    fn reach(&mut self, depth: usize, position: Position) -> Result<(), Problem> {
        self.deepest = self.deepest.max(depth);
        if depth > MAX_DEPTH { Err(too_deep(position)) } else { Ok(()) }
    }

    fn spend(&mut self, cost: Cost, position: Position) -> Result<(), Problem> {
        self.spent.nodes += cost.nodes;
        self.spent.bytes += cost.bytes;
        if self.spent.nodes <= MAX_NODES && self.spent.bytes <= MAX_TEXT_BYTES {
            return Ok(());
        }
        Err(too_much(position).with_hint("look for aliases that repeat other aliases"))
    }
}

fn key_text(key: Probed<'_>) -> Result<(Position, Cow<'_, str>), Problem> {
    match key {
        Probed::Scalar(position, text) => Ok((position, text)),
        Probed::Collection(position) | Probed::Tagged(position) => {
            let hint = "quote text that starts with `[` or `{`, and fill in any `{{template}}`";
            Err(Problem::new(position, "a key must be text, not a map or list").with_hint(hint))
        }
    }
}

/// Of several merged maps, the first to have a key wins.
fn merge(
    value: &Arc<YamlNode>,
    key_position: Position,
    merged: &mut Entries,
) -> Result<(), Problem> {
    let sources = match &value.content {
        Content::List(sources) => sources,
        _ => std::slice::from_ref(value),
    };
    for source in sources {
        let Content::Map(entries) = &source.content else {
            let message = format!("`<<` can only merge maps, and this is {}", source.kind());
            return Err(Problem::new(key_position, message).with_hint("write `<<: *anchor`"));
        };
        for (key, entry) in entries.iter() {
            merged.entry(key.clone()).or_insert_with(|| entry.clone());
        }
    }
    Ok(())
}

/// Reads a map or list. The outcome goes around `serde_yaml`, whose errors can't carry a `Problem`.
struct Collection<'a, 'text> {
    loader: &'a mut Loader<'text>,
    level: Level,
    outcome: &'a mut Option<Result<Content, Problem>>,
}

impl Collection<'_, '_> {
    /// After a problem, `serde_yaml` must be stopped too: it may stand between a key and its value.
    fn finish<E: Error>(self, outcome: Result<Content, Problem>) -> Result<(), E> {
        self.outcome.insert(outcome).as_ref().map(drop).map_err(|_| E::custom("stopped"))
    }
}

impl<'text> DeserializeSeed<'text> for Collection<'_, 'text> {
    type Value = ();

    fn deserialize<D: Deserializer<'text>>(self, node: D) -> Result<(), D::Error> {
        node.deserialize_any(self)
    }
}

impl<'text> Visitor<'text> for Collection<'_, 'text> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a map or list")
    }

    fn visit_seq<A: SeqAccess<'text>>(self, list: A) -> Result<(), A::Error> {
        let outcome = self.loader.list(list, self.level);
        self.finish(outcome)
    }

    fn visit_map<A: MapAccess<'text>>(self, map: A) -> Result<(), A::Error> {
        let outcome = self.loader.map(map, self.level);
        self.finish(outcome)
    }
}
