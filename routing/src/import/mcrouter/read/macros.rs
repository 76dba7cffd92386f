//! Finding what only mcrouter's preprocessor can resolve.

use super::super::json::Json;
use crate::import::{Fallible, refuse};

/// The `type`s of the preprocessor's built-ins that stand where a route or a list can.
const BUILT_INS: &[&str] =
    &["macroDef", "constDef", "if", "foreach", "transform", "process", "merge", "select", "slice"];

pub(super) fn refuse_any(root: &Json) -> Fallible<()> {
    let sections = ["macros", "consts"].into_iter().filter_map(|key| root.get(key));
    let mut definitions = sections.filter(|section| section.children().next().is_some());
    let Some(found) = definitions.next().or_else(|| first_use(root)) else { return Ok(()) };
    let hint = "send `get __mcrouter__.preprocessed_config` to the running mcrouter, and import the \
        value that it returns";
    refuse(found.at, "macros can't be imported", hint)
}

fn first_use(parent: &Json) -> Option<&Json> {
    parent.children().find_map(|(key, json)| {
        let is_built_in = |text| key == Some("type") && BUILT_INS.contains(&text);
        let is_use = json.as_text().is_some_and(|text| is_built_in(text) || is_expanded(text));
        if is_use || key.is_some_and(is_expanded) { Some(json) } else { first_use(json) }
    })
}

/// Whether `text` is a call such as `@import(file)`, or has a `%name%` in it.
fn is_expanded(text: &str) -> bool {
    let is_name = |name: &str| {
        name.starts_with(char::is_alphabetic)
            && name.chars().all(|it| it.is_alphanumeric() || "_-".contains(it))
    };
    let is_call = text.starts_with('@') && text.ends_with(')');
    is_call || text.rsplit_once('%').is_some_and(|(start, _)| start.split('%').skip(1).any(is_name))
}
