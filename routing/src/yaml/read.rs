//! Fills serde types from the tree. Every error leaves with the position of the node at fault.

use std::fmt::Display;
use std::sync::Arc;

use serde::de::value::MapAccessDeserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, IntoDeserializer, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::node::{Content, Entries, Entry, YamlNode};
use super::problem::quoted;
use super::read_error::{ReadError, one_of};
use super::scalar;

type Read<T> = Result<T, ReadError>;

impl YamlNode {
    /// The position is added here, outside the seed, to catch what `try_from` raises afterwards.
    fn fill<'de, S: DeserializeSeed<'de>>(&self, seed: S) -> Read<S::Value> {
        seed.deserialize(self).map_err(|error| error.at(self.position))
    }

    fn instead_of(&self, expected: impl Display) -> ReadError {
        ReadError::mismatch(expected, self.kind())
    }

    fn text(&self, expected: impl Display) -> Read<&str> {
        match &self.content {
            Content::Scalar { text, null } if !(*null && text.is_empty()) => Ok(text),
            Content::Scalar { .. } => Err(self.instead_of(expected)),
            _ => Err(self
                .instead_of(expected)
                .with_hint("text needs quotes if it starts with `[` or `{`, or holds `: `")),
        }
    }

    fn parsed<T>(&self, expected: &str, parse: fn(&str) -> Option<T>) -> Read<T> {
        let text = self.text(expected)?;
        parse(text).ok_or_else(|| ReadError::mismatch(expected, quoted(text)))
    }

    fn integer<T: TryFrom<i128> + Display>(&self, lowest: T, highest: T) -> Read<T> {
        let number = self.parsed("a whole number", scalar::integer)?;
        T::try_from(number).map_err(|_| {
            let (bound, limit) = if number < 0 { ("least", lowest) } else { ("most", highest) };
            ReadError::mismatch(format_args!("a number of at {bound} {limit}"), number)
        })
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $type:ty),*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
            visitor.$visit(self.integer(<$type>::MIN, <$type>::MAX)?)
        }
    )*};
}

macro_rules! same_as {
    ($target:ident: $($method:ident($($ignored:ty),*)),*) => {$(
        fn $method<V: Visitor<'de>>(self, $(_: $ignored,)* visitor: V) -> Read<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for &YamlNode {
    type Error = ReadError;

    integers!(
        deserialize_u8 visit_u8 u8, deserialize_u16 visit_u16 u16,
        deserialize_u32 visit_u32 u32, deserialize_u64 visit_u64 u64,
        deserialize_i8 visit_i8 i8, deserialize_i16 visit_i16 i16,
        deserialize_i32 visit_i32 i32, deserialize_i64 visit_i64 i64
    );
    same_as!(deserialize_f64: deserialize_f32());
    same_as!(deserialize_str: deserialize_string(), deserialize_char(), deserialize_identifier());
    same_as!(deserialize_str: deserialize_bytes(), deserialize_byte_buf());
    same_as!(deserialize_unit: deserialize_unit_struct(&'static str));
    same_as!(deserialize_seq: deserialize_tuple(usize), deserialize_tuple_struct(&'static str, usize));
    same_as!(deserialize_map: deserialize_struct(&'static str, &'static [&'static str]));

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match &self.content {
            Content::Scalar { null: true, .. } => visitor.visit_unit(),
            Content::Scalar { text, .. } => visitor.visit_str(text),
            Content::List(items) => visit_list(items, visitor),
            Content::Map(entries) => visit_map(entries, visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_bool(self.parsed("true or false", scalar::boolean)?)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_f64(self.parsed("a number", scalar::number)?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_str(self.text("text")?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if self.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match &self.content {
            Content::Scalar { null: true, .. } => visitor.visit_unit(),
            Content::Map(entries) if entries.is_empty() => visitor.visit_unit(),
            _ => Err(self.instead_of("nothing or `{}`")),
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Read<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match &self.content {
            Content::List(items) => visit_list(items, visitor),
            Content::Scalar { null: true, .. } => visit_list(&[], visitor),
            _ => Err(self
                .instead_of("a list")
                .with_hint("write `[a, b]`, or start each item's line with `- `")),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match &self.content {
            Content::Map(entries) => visit_map(entries, visitor),
            Content::Scalar { null: true, .. } => visit_map(&Entries::new(), visitor),
            _ => Err(self
                .instead_of("a map")
                .with_hint("write `key: value` lines, with no dash and a space after the colon")),
        }
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        match &self.content {
            Content::Map(entries) => {
                if let Some((key, entry)) = entries.get_index(1) {
                    return Err(extra_key(key, entry));
                }
                let map = MapReader { names, ..MapReader::new(entries) };
                visitor.visit_enum(MapAccessDeserializer::new(map))
            }
            Content::Scalar { text, null } if !(*null && text.is_empty()) => {
                visitor.visit_enum(BareName(spelled_as_in(names, text)))
            }
            _ => Err(self.instead_of(one_of(names))),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }
}

fn spelled_as_in<'a>(names: &[&'a str], text: &'a str) -> &'a str {
    names.iter().copied().find(|name| name.eq_ignore_ascii_case(text)).unwrap_or(text)
}

fn visit_list<'de, V: Visitor<'de>>(items: &[Arc<YamlNode>], visitor: V) -> Read<V::Value> {
    let mut list = ListReader(items.iter());
    let value = visitor.visit_seq(&mut list)?;
    match list.0.as_slice() {
        [] => Ok(value),
        unread @ [first, ..] => {
            let expected = format!("a list of {}", items.len() - unread.len());
            Err(ReadError::mismatch(expected, items.len()).at(first.position))
        }
    }
}

fn visit_map<'de, V: Visitor<'de>>(entries: &Entries, visitor: V) -> Read<V::Value> {
    let mut map = MapReader::new(entries);
    let value = visitor.visit_map(&mut map)?;
    // Only an enum stops early, after its one key.
    map.entries.next().map_or(Ok(value), |(key, entry)| Err(extra_key(key, entry)))
}

fn extra_key(key: &str, entry: &Entry) -> ReadError {
    ReadError::new(format!("this map takes exactly one key, and {} is a second", quoted(key)))
        .with_hint("if it belongs to the first key, indent it further")
        .at(entry.key_position)
}

struct ListReader<'a>(std::slice::Iter<'a, Arc<YamlNode>>);

impl<'de> SeqAccess<'de> for ListReader<'_> {
    type Error = ReadError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        self.0.next().map(|item| item.fill(seed)).transpose()
    }
}

struct MapReader<'a> {
    entries: indexmap::map::Iter<'a, String, Entry>,
    value: Option<&'a YamlNode>,
    /// Keys that match in any case: the choices of an enum.
    names: &'a [&'a str],
}

impl<'a> MapReader<'a> {
    fn new(entries: &'a Entries) -> Self {
        Self { entries: entries.iter(), value: None, names: &[] }
    }
}

impl<'de> MapAccess<'de> for MapReader<'_> {
    type Error = ReadError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        let Some((key, entry)) = self.entries.next() else { return Ok(None) };
        self.value = Some(&entry.value);
        // As a node, a key can fill a number or an enum as well as text.
        let text = spelled_as_in(self.names, key).to_owned();
        let content = Content::Scalar { text, null: false };
        YamlNode { position: entry.key_position, content }.fill(seed).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<S::Value> {
        self.value.take().ok_or_else(|| ReadError::custom("a value has no key"))?.fill(seed)
    }
}

/// A choice written as its name alone.
struct BareName<'a>(&'a str);

impl BareName<'_> {
    fn needs_settings<T>(&self) -> Read<T> {
        let name = self.0;
        Err(ReadError::new(format!("`{name}` needs more than its name"))
            .with_hint(format!("write `{{{name}: ...}}`")))
    }
}

impl<'de> EnumAccess<'de> for BareName<'_> {
    type Error = ReadError;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<(S::Value, Self)> {
        seed.deserialize(self.0.into_deserializer()).map(|variant| (variant, self))
    }
}

impl<'de> VariantAccess<'de> for BareName<'_> {
    type Error = ReadError;

    fn unit_variant(self) -> Read<()> {
        Ok(())
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, _: S) -> Read<S::Value> {
        self.needs_settings()
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, _: V) -> Read<V::Value> {
        self.needs_settings()
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &[&str], _: V) -> Read<V::Value> {
        self.needs_settings()
    }
}
