//! From the JSON tree to the graph: references, lists and shorthand. Only what a route reaches is
//! read.

mod macros;
mod modify;
mod operations;
mod pools;
mod roots;
mod routes;
mod server;
mod shadows;

use std::collections::HashMap;

use super::McrouterFlags;
use super::graph::{Graph, Handle, Id, MAX_HEIGHT, Roots, too_deep};
use super::json::{Content, Json};
use crate::import::{Fallible, Warnings, refuse};
use crate::yaml::{Position, quoted};

/// The most handles and list entries, counting what a name stands for each time it is used.
const MAX_EXPANSION: usize = 500_000;

pub(super) fn config(
    root: &Json,
    flags: &McrouterFlags,
    warnings: &mut Warnings,
) -> Fallible<(Graph, Roots)> {
    macros::refuse_any(root.mark_read())?;
    let mut reader = Reader {
        flags,
        warnings,
        graph: Graph::default(),
        handle_definitions: HashMap::new(),
        pool_definitions: HashMap::new(),
        handles: HashMap::new(),
        pools: HashMap::new(),
        depth: 0,
        expansion: 0,
    };
    reader.collect_definitions(root)?;
    let roots = reader.roots(root)?;
    Ok((reader.graph, roots))
}

struct Reader<'a> {
    flags: &'a McrouterFlags,
    warnings: &'a mut Warnings,
    graph: Graph,
    handle_definitions: HashMap<&'a str, &'a Json>,
    pool_definitions: HashMap<&'a str, &'a Json>,
    /// `None` while a handle is being read.
    handles: HashMap<&'a str, Option<Vec<Id>>>,
    pools: HashMap<&'a str, Vec<Id>>,
    depth: usize,
    expansion: usize,
}

/// What follows a route's type.
#[derive(Clone, Copy)]
enum Argument<'a> {
    None,
    /// What follows the first `|`.
    Short(&'a str),
    Object(&'a Json),
}

impl<'a> Reader<'a> {
    fn collect_definitions(&mut self, root: &'a Json) -> Fallible<()> {
        let by_name =
            |section: &'a Json| section.children().filter_map(|(key, it)| Some((key?, it)));
        if let Some(pools) = root.get("pools") {
            if pools.as_object().is_none() {
                return pools.expected("an object");
            }
            self.pool_definitions.extend(by_name(pools));
        }
        if let Some(handles) = root.get("named_handles") {
            if !matches!(handles.content, Content::List(_) | Content::Object(_)) {
                return handles.expected("a list or an object");
            }
            self.handle_definitions.extend(by_name(handles));
            self.collect_inline(None, handles);
        }
        self.collect_inline(None, root);
        Ok(())
    }

    /// A handle or a pool that has a `name` can be referred to from anywhere.
    fn collect_inline(&mut self, key: Option<&str>, json: &'a Json) {
        if let Some(name) = json.peek("name").and_then(Json::as_text) {
            let kind = json.peek("type").and_then(Json::as_text);
            if key == Some("pool") || kind == Some("Pool") {
                self.pool_definitions.entry(name).or_insert(json);
            }
            if kind.is_some() {
                self.handle_definitions.entry(name).or_insert(json);
            }
        }
        for (key, child) in json.children() {
            self.collect_inline(key, child);
        }
    }

    /// mcrouter ignores all but the first definition of a name.
    fn note_repeat(&mut self, name: &str, first: &Json, repeat: &Json) {
        if std::ptr::eq(first, repeat) {
            return;
        }
        repeat.dismiss();
        let has_settings = repeat.children().any(|(key, _)| !matches!(key, Some("name" | "type")));
        if has_settings && first != repeat {
            let message = format!("{} is defined on line {} too", quoted(name), first.at.line);
            let hint = "that one is used: rename this one if it differs";
            self.warnings.add(repeat.at, message, hint);
        }
    }

    fn spend(&mut self, count: usize, at: Position) -> Fallible<()> {
        self.expansion += count;
        if self.expansion > MAX_EXPANSION {
            let message = format!("the routes expand to more than {MAX_EXPANSION} handles");
            return refuse(at, message, "look for named lists that repeat other lists");
        }
        Ok(())
    }

    fn add(&mut self, handle: Handle, at: Position) -> Fallible<Id> {
        self.spend(1, at)?;
        self.graph.add(handle, at)
    }

    /// The route that `make` builds over `children`, unless there is nothing to choose among.
    fn group(
        &mut self,
        children: Vec<Id>,
        at: Position,
        make: impl FnOnce(Vec<Id>) -> Handle,
    ) -> Fallible<Id> {
        match children[..] {
            [] => self.add(Handle::Null, at),
            [only] => Ok(only),
            _ => self.add(make(children), at),
        }
    }

    /// Every way to recurse passes through here.
    fn nested(
        &mut self,
        at: Position,
        read: impl FnOnce(&mut Self) -> Fallible<Vec<Id>>,
    ) -> Fallible<Vec<Id>> {
        // A level of routes can take a list, a name and the route itself.
        if self.depth >= 3 * MAX_HEIGHT {
            return too_deep(at);
        }
        self.depth += 1;
        let list = read(self)?;
        self.depth -= 1;
        self.spend(1 + list.len(), at)?;
        Ok(list)
    }

    fn one(&mut self, json: &'a Json) -> Fallible<Id> {
        exactly_one(&self.list(json)?, json.at)
    }

    fn list(&mut self, json: &'a Json) -> Fallible<Vec<Id>> {
        self.nested(json.at, |reader| match &json.content {
            Content::List(_) => {
                let lists = json.items()?.map(|item| reader.list(item));
                Ok(lists.collect::<Fallible<Vec<_>>>()?.concat())
            }
            Content::Text(text) => reader.reference(text, json.at),
            Content::Object(_) => match json.optional("name", Json::text)? {
                Some(name) => {
                    let first = *reader.handle_definitions.entry(name).or_insert(json);
                    reader.note_repeat(name, first, json);
                    reader.named(name, first, json.at)
                }
                None => reader.object(json),
            },
            _ => json.expected("a route: a string, an object or a list"),
        })
    }

    fn object(&mut self, json: &'a Json) -> Fallible<Vec<Id>> {
        self.typed(json.require("type")?.text()?, Argument::Object(json), json.at)
    }

    /// A name, a type, or `type|argument`.
    fn reference(&mut self, text: &'a str, at: Position) -> Fallible<Vec<Id>> {
        self.nested(at, |reader| {
            match (reader.handle_definitions.get(text), text.split_once('|')) {
                _ if text.is_empty() => Ok(Vec::new()),
                (Some(&definition), _) => reader.named(text, definition, at),
                (None, Some((kind, argument))) => reader.typed(kind, Argument::Short(argument), at),
                (None, None) => reader.typed(text, Argument::None, at),
            }
        })
    }

    fn named(&mut self, name: &'a str, definition: &'a Json, at: Position) -> Fallible<Vec<Id>> {
        match self.handles.get(name) {
            Some(Some(list)) => return Ok(list.clone()),
            Some(None) => {
                let message = format!("the handle {} refers to itself", quoted(name));
                return refuse(at, message, "every route must end in a pool");
            }
            None => self.handles.insert(name, None),
        };
        definition.mark_read().get("name");
        let list = match definition.content {
            Content::Object(_) => self.object(definition)?,
            _ => self.list(definition)?,
        };
        if let [only] = list[..] {
            self.graph.name(only, name);
        }
        self.handles.insert(name, Some(list.clone()));
        Ok(list)
    }
}

fn exactly_one(list: &[Id], at: Position) -> Fallible<Id> {
    if let [only] = list {
        return Ok(*only);
    }
    let message = format!("one route is needed here, and this is a list of {}", list.len());
    refuse(at, message, "`Pool|A` lists the servers of A, while `PoolRoute|A` shards over them")
}
