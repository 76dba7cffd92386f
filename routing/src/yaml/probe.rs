//! Gets from `serde_yaml` what it has no call for: a node's position, and a scalar's own text.
//!
//! The crate's errors end in a position, so a probe fails on purpose. A probe asks for an enum, which
//!
//! - consumes a scalar, and shows its text before any conversion to a number;
//! - leaves a map or list in place, to be read next;
//! - consumes an alias, and describes the anchored node instead;
//! - leaves a node with a `!tag` in place, and gives no position.
//!
//! The parent module's tests hold `serde_yaml` to all four.

use std::borrow::Cow;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, Visitor};

use super::problem::Position;

/// Must come before the text, since errors leave out the position of the very first character.
pub(super) const PADDING: &str = "\n";

/// Where the next node comes from.
pub(super) trait Slot<'text> {
    /// `None` at the end of a map or list. An error is reduced to its position.
    fn read<S: DeserializeSeed<'text>>(&mut self, seed: S) -> Outcome<S::Value>;
}

type Outcome<T> = Result<Option<T>, Option<Position>>;

pub(super) struct Item<'a, A>(pub &'a mut A);
pub(super) struct Key<'a, A>(pub &'a mut A);
pub(super) struct Value<'a, A>(pub &'a mut A);

impl<'text> Slot<'text> for &'text str {
    fn read<S: DeserializeSeed<'text>>(&mut self, seed: S) -> Outcome<S::Value> {
        let mut documents = serde_yaml::Deserializer::from_str(self);
        documents.next().map(|first| seed.deserialize(first)).transpose().map_err(position_in)
    }
}

impl<'text, A: SeqAccess<'text>> Slot<'text> for Item<'_, A> {
    fn read<S: DeserializeSeed<'text>>(&mut self, seed: S) -> Outcome<S::Value> {
        self.0.next_element_seed(seed).map_err(position_in)
    }
}

impl<'text, A: MapAccess<'text>> Slot<'text> for Key<'_, A> {
    fn read<S: DeserializeSeed<'text>>(&mut self, seed: S) -> Outcome<S::Value> {
        self.0.next_key_seed(seed).map_err(position_in)
    }
}

impl<'text, A: MapAccess<'text>> Slot<'text> for Value<'_, A> {
    fn read<S: DeserializeSeed<'text>>(&mut self, seed: S) -> Outcome<S::Value> {
        self.0.next_value_seed(seed).map(Some).map_err(position_in)
    }
}

/// Inside a visitor the error's type is hidden, which leaves only its message.
fn position_in(error: impl fmt::Display) -> Option<Position> {
    let message = error.to_string();
    let (rest, column) = message.rsplit_once(" column ")?;
    let (_, line) = rest.rsplit_once(" at line ")?;
    let line = line.parse::<usize>().ok()?.checked_sub(PADDING.len())?;
    Some(Position { line, column: column.parse().ok()? })
}

pub(super) enum Probed<'text> {
    /// The text is a slice of the file, unless it has escapes or several lines.
    Scalar(Position, Cow<'text, str>),
    Collection(Position),
    Tagged(Position),
}

/// `None` if there is no next node.
pub(super) fn probe<'text>(slot: &mut impl Slot<'text>) -> Option<Probed<'text>> {
    let mut text = None;
    match (slot.read(AsEnum(AsText(&mut text))).err()?, text) {
        (Some(position), Some(text)) => Some(Probed::Scalar(position, text)),
        (Some(position), None) => Some(Probed::Collection(position)),
        (None, _) => slot.read(AsText(&mut None)).err()?.map(Probed::Tagged),
    }
}

struct AsEnum<'a, 'text>(AsText<'a, 'text>);

impl<'text> DeserializeSeed<'text> for AsEnum<'_, 'text> {
    type Value = ();

    fn deserialize<D: Deserializer<'text>>(self, node: D) -> Result<(), D::Error> {
        node.deserialize_enum("", &[], self.0)
    }
}

/// Keeps the text, then fails.
struct AsText<'a, 'text>(&'a mut Option<Cow<'text, str>>);

impl<'text> AsText<'_, 'text> {
    fn keep<E: Error>(self, text: Cow<'text, str>) -> Result<(), E> {
        *self.0 = Some(text);
        Err(E::custom("probed"))
    }
}

impl<'text> DeserializeSeed<'text> for AsText<'_, 'text> {
    type Value = ();

    fn deserialize<D: Deserializer<'text>>(self, node: D) -> Result<(), D::Error> {
        node.deserialize_str(self)
    }
}

impl<'text> Visitor<'text> for AsText<'_, 'text> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a scalar")
    }

    fn visit_enum<A: EnumAccess<'text>>(self, scalar: A) -> Result<(), A::Error> {
        scalar.variant_seed(self).map(drop)
    }

    fn visit_borrowed_str<E: Error>(self, text: &'text str) -> Result<(), E> {
        self.keep(Cow::Borrowed(text))
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<(), E> {
        self.keep(Cow::Owned(text.to_owned()))
    }
}
