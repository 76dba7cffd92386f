//! Values that can be written in more than one form.

use std::borrow::Cow;
use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub(crate) use crate::yaml::parse_span as span;

/// Reads a value that is either text or a map. Unlike `untagged`, this keeps errors' positions.
pub(crate) fn text_or_map<'de, D: Deserializer<'de>, T, M: Deserialize<'de>>(
    deserializer: D,
    expected: &'static str,
    from_text: fn(&str) -> Result<T, String>,
    from_map: fn(M) -> T,
) -> Result<T, D::Error> {
    struct Either<T, M>(&'static str, fn(&str) -> Result<T, String>, fn(M) -> T);

    impl<'de, T, M: Deserialize<'de>> Visitor<'de> for Either<T, M> {
        type Value = T;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str(self.0)
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
            self.1(text).map_err(E::custom)
        }

        fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<T, A::Error> {
            M::deserialize(MapAccessDeserializer::new(map)).map(self.2)
        }
    }

    deserializer.deserialize_any(Either(expected, from_text, from_map))
}

/// Implements serde's and schemars' traits for a type that has `FromStr` and `Display`.
macro_rules! written_as_text {
    ($type:ty, $schema:tt) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.trim().parse().map_err(serde::de::Error::custom)
            }
        }

        crate::yaml::shown_as_text!($type, $schema);
    };
}
pub(crate) use written_as_text;

/// The word that can stand in for a [`Count`].
pub trait Word {
    const WORD: &'static str;
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Auto;

impl Word for Auto {
    const WORD: &'static str = "auto";
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct All;

impl Word for All {
    const WORD: &'static str = "all";
}

/// A number from 1 to 1,024, or a word that leaves the number to the proxy.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Count<W>(pub Option<usize>, PhantomData<W>);

const MAX_COUNT: usize = 1024;

impl<'de, W: Word> Deserialize<'de> for Count<W> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let word = W::WORD;
        match text.trim().parse() {
            Ok(count @ 1..=MAX_COUNT) => Ok(Count(Some(count), PhantomData)),
            _ if text.eq_ignore_ascii_case(word) => Ok(Count(None, PhantomData)),
            _ => Err(Error::custom(format!("expected `{word}` or a number from 1 to {MAX_COUNT}"))),
        }
    }
}

impl<W: Word> Serialize for Count<W> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Some(count) => count.serialize(serializer),
            None => W::WORD.serialize(serializer),
        }
    }
}

impl<W: Word> JsonSchema for Count<W> {
    fn schema_name() -> Cow<'static, str> {
        format!("number_or_{}", W::WORD).into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"type": "integer", "minimum": 1, "maximum": MAX_COUNT}, {"const": W::WORD}]})
    }
}

/// A list, which may also be written as one text with commas, as Kafka's own tools take brokers.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct List<T>(pub Vec<T>);

impl<'de, T: Deserialize<'de> + FromStr<Err = String>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Items<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de> + FromStr<Err = String>> Visitor<'de> for Items<T> {
            type Value = Vec<T>;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a list, or text with commas between its items")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Vec<T>, E> {
                text.split(',').map(|item| item.trim().parse().map_err(E::custom)).collect()
            }

            fn visit_seq<A: serde::de::SeqAccess<'de>>(self, items: A) -> Result<Vec<T>, A::Error> {
                Vec::deserialize(serde::de::value::SeqAccessDeserializer::new(items))
            }
        }

        deserializer.deserialize_any(Items(PhantomData)).map(List)
    }
}

impl<T: JsonSchema> JsonSchema for List<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("list_of_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [{"type": "string"}, generator.subschema_for::<Vec<T>>()]})
    }
}
