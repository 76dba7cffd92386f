//! Explaining a command, on every listener that knows it.

use cacheway_protocol::{Command, Request};

use super::Config;
use crate::tree::Tree;
use crate::yaml::did_you_mean;

impl Config {
    /// The path of `command` on `key` through `tree`, which was compiled from this config.
    pub fn explain(
        &self,
        tree: &Tree,
        command: &str,
        key: &[u8],
        only: Option<&str>,
    ) -> Result<String, String> {
        if let Some(name) = only
            && !self.listeners.contains_key(name)
        {
            let hint = hint(name, self.listeners.keys().map(String::as_str));
            return Err(format!("there is no listener named {name:?}{hint}"));
        }
        let listeners =
            || self.listeners.iter().filter(|(name, _)| only.is_none_or(|only| only == *name));
        let mut texts = Vec::new();
        for (name, listener) in listeners() {
            let example = Request::example(listener.protocol(), command, key);
            let (Some(request), Some(root)) = (example, tree.root(name)) else { continue };
            let path = match request.with_keys(<[u8]>::to_vec) {
                Ok(_) if key.len() <= listener.request_limits().key => tree.explain(root, &request),
                _ => "refused: this listener doesn't take such a key\n".to_owned(),
            };
            let key = String::from_utf8_lossy(key);
            texts.push(format!("listener {name}: {} {key:?}\n{path}", request.command().name));
        }
        if texts.is_empty() {
            let commands = listeners().flat_map(|(_, listener)| Command::all(listener.protocol()));
            let names = commands.map(|command| command.name);
            let hint = hint(command, names.filter(|name| !name.eq_ignore_ascii_case(command)));
            return Err(format!("{command:?} is not a command that is routed by key{hint}"));
        }
        Ok(texts.join("\n"))
    }
}

fn hint<'a>(wrong: &str, known: impl Iterator<Item = &'a str>) -> String {
    did_you_mean(wrong, known).map(|question| format!("; {question}")).unwrap_or_default()
}
