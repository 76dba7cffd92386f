//! JSON with comments and trailing commas, as a tree that knows its positions and remembers which
//! values have been read.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;

use indexmap::IndexMap;
use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, ParseOptions, ast, parse_to_ast};

use crate::import::{Fallible, Warnings, refuse};
use crate::yaml::{Position, Problem, quoted};

/// Bounds every recursion over the tree.
const MAX_DEPTH: usize = 100;
const MAX_VALUES: usize = 500_000;
const MAX_TEXT: usize = 1000;

pub(super) struct Json {
    /// Where the value starts, or in an object, where its key does.
    pub at: Position,
    pub content: Content,
    is_read: Cell<bool>,
}

#[derive(PartialEq)]
pub(super) enum Content {
    Null,
    Switch(bool),
    Number(f64),
    Text(String),
    List(Vec<Json>),
    Object(Box<Object>),
}

pub(super) struct Object {
    pub entries: IndexMap<String, Json>,
    /// The keys that were looked for in vain, one of which a misspelt key may stand for.
    pub missed: RefCell<Vec<&'static str>>,
}

impl PartialEq for Json {
    fn eq(&self, other: &Json) -> bool {
        self.content == other.content
    }
}

impl PartialEq for Object {
    fn eq(&self, other: &Object) -> bool {
        self.entries == other.entries
    }
}

pub(super) fn parse(text: &str, warnings: &mut Warnings) -> Fallible<Json> {
    // The parser keeps every value, and each needs one of these before it.
    if memchr::memchr3_iter(b',', b'[', b'{', text.as_bytes()).count() > MAX_VALUES {
        let message = format!("the file has more than {MAX_VALUES} values");
        return refuse(Position::START, message, "remove the pools that no route uses");
    }
    let options = ParseOptions {
        allow_loose_object_property_names: false,
        allow_missing_commas: false,
        allow_single_quoted_strings: false,
        allow_hexadecimal_numbers: false,
        allow_non_finite_numbers: false,
        ..ParseOptions::default()
    };
    let parsed = parse_to_ast(text, &CollectOptions::default(), &options).map_err(|error| {
        let at = Position::after(text.get(..error.range().start).unwrap_or(text));
        Problem::new(at, format!("this isn't valid JSON: {}", error.kind()))
    })?;
    let empty = || Problem::new(Position::START, "the file is empty, or holds only comments");
    let mut converter = Converter { text, offset: 0, position: Position::START, warnings };
    let root = parsed.value.ok_or_else(empty)?;
    let at = converter.advance(root.start());
    converter.convert(root, at, 0)
}

struct Converter<'a> {
    text: &'a str,
    offset: usize,
    /// The position of `offset`. Values come in the order of the text, which is thus scanned once.
    position: Position,
    warnings: &'a mut Warnings,
}

impl Converter<'_> {
    fn advance(&mut self, offset: usize) -> Position {
        let step = Position::after(self.text.get(self.offset..offset).unwrap_or_default());
        let Position { line, column } = self.position;
        let column = if step.line == 1 { column + step.column - 1 } else { step.column };
        self.offset = offset;
        self.position = Position { line: line + step.line - 1, column };
        self.position
    }

    fn convert(&mut self, value: ast::Value, at: Position, depth: usize) -> Fallible<Json> {
        if depth > MAX_DEPTH {
            let message = format!("objects and lists nest more than {MAX_DEPTH} levels deep here");
            return refuse(at, message, "flatten them");
        }
        let content = match value {
            ast::Value::NullKeyword(_) => Content::Null,
            ast::Value::BooleanLit(switch) => Content::Switch(switch.value),
            ast::Value::NumberLit(number) => {
                Content::Number(number.value.parse().unwrap_or(f64::NAN))
            }
            ast::Value::StringLit(text) => Content::Text(bounded(text.value.into_owned(), at)?),
            ast::Value::Array(list) => {
                let items = list.elements.into_iter().map(|item| {
                    let at = self.advance(item.start());
                    self.convert(item, at, depth + 1)
                });
                Content::List(items.collect::<Fallible<_>>()?)
            }
            ast::Value::Object(object) => self.object(object, depth)?,
        };
        Ok(Json { at, content, is_read: Cell::new(false) })
    }

    fn object(&mut self, object: ast::Object, depth: usize) -> Fallible<Content> {
        let mut entries = IndexMap::new();
        for property in object.properties {
            let at = self.advance(property.range.start);
            let key = bounded(property.name.into_string(), at)?;
            let value = self.convert(property.value, at, depth + 1)?;
            if let Some(earlier) = entries.insert(key.clone(), value) {
                let message = format!("{} is set again on line {}", quoted(&key), at.line);
                self.warnings.add(earlier.at, message, "only the later one counts");
            }
        }
        Ok(Content::Object(Box::new(Object { entries, missed: RefCell::default() })))
    }
}

fn bounded(text: String, at: Position) -> Fallible<String> {
    if text.len() > MAX_TEXT {
        return refuse(at, format!("this text is longer than {MAX_TEXT} bytes"), "shorten it");
    }
    Ok(text)
}

impl Json {
    pub fn is_read(&self) -> bool {
        self.is_read.get()
    }

    pub fn mark_read(&self) -> &Json {
        self.is_read.set(true);
        self
    }

    /// Marks this value and everything in it as dealt with.
    pub fn dismiss(&self) {
        for (_, child) in self.mark_read().children() {
            child.dismiss();
        }
    }

    /// The values in a list or an object, with their keys. They aren't marked as read.
    pub fn children(&self) -> impl Iterator<Item = (Option<&str>, &Json)> {
        let items = if let Content::List(items) = &self.content { &items[..] } else { &[] };
        let entries = self.as_object().into_iter().flat_map(|object| &object.entries);
        let keyed = entries.map(|(key, value)| (Some(key.as_str()), value));
        items.iter().map(|item| (None, item)).chain(keyed)
    }

    pub fn as_object(&self) -> Option<&Object> {
        if let Content::Object(object) = &self.content { Some(object) } else { None }
    }

    pub fn as_text(&self) -> Option<&str> {
        if let Content::Text(text) = &self.content { Some(text) } else { None }
    }

    /// The value at `key`, which isn't marked as read.
    pub fn peek(&self, key: &str) -> Option<&Json> {
        self.as_object()?.entries.get(key)
    }

    pub fn get(&self, key: &'static str) -> Option<&Json> {
        let value = self.peek(key);
        let mut missed = self.as_object()?.missed.borrow_mut();
        if value.is_none() && !missed.contains(&key) {
            missed.push(key);
        }
        value.map(Json::mark_read)
    }

    pub fn require(&self, key: &'static str) -> Fallible<&Json> {
        let hint = || format!("this must be an object that has `{key}`");
        self.get(key).map_or_else(|| refuse(self.at, format!("`{key}` is missing"), hint()), Ok)
    }

    /// Reads the value at `key`, if there is one.
    pub fn optional<'a, T>(
        &'a self,
        key: &'static str,
        read: impl FnOnce(&'a Json) -> Fallible<T>,
    ) -> Fallible<Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub fn expected<T>(&self, what: impl std::fmt::Display) -> Fallible<T> {
        Err(Problem::new(self.at, format!("expected {what}")))
    }

    pub fn text(&self) -> Fallible<&str> {
        self.as_text().map_or_else(|| self.expected("a string"), Ok)
    }

    pub fn switch(&self) -> Fallible<bool> {
        match self.content {
            Content::Switch(is_on) => Ok(is_on),
            _ => self.expected("true or false"),
        }
    }

    pub fn fraction(&self) -> Fallible<f64> {
        match self.content {
            Content::Number(number @ 0.0..=1.0) => Ok(number),
            _ => self.expected("a number from 0 to 1"),
        }
    }

    pub fn whole(&self, range: RangeInclusive<u32>) -> Fallible<u32> {
        let (lowest, highest) = range.into_inner();
        match self.content {
            Content::Number(number)
                if number.fract() == 0.0 && (lowest.into()..=highest.into()).contains(&number) =>
            {
                Ok(number as u32)
            }
            _ => self.expected(format_args!("a whole number from {lowest} to {highest}")),
        }
    }

    pub fn items(&self) -> Fallible<impl Iterator<Item = &Json>> {
        match &self.content {
            Content::List(items) => Ok(items.iter().map(Json::mark_read)),
            _ => self.expected("a list"),
        }
    }

    pub fn entries(&self) -> Fallible<impl Iterator<Item = (&str, &Json)>> {
        let Some(object) = self.as_object() else { return self.expected("an object") };
        Ok(object.entries.iter().map(|(key, value)| (key.as_str(), value.mark_read())))
    }
}
