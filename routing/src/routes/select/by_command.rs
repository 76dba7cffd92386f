//! `by_command`: every request goes where its command's name, else its class, else `default` says.
//!
//! Requests that other routes make, such as invalidations, go by class only.

use std::collections::HashMap;

use cacheway_protocol::{Class, Command, Origin, Protocol, Request, Scope};
use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::tree::{Branch, Builder, Route, RouteNode, RouteSpec, Spec, Step, Target, View};
use crate::yaml::{Path, suggest};

const CLASSES: [Class; 3] = [Class::Read, Class::Write, Class::Delete];

/// Routes by `read`, `write`, `delete`, `default`, or a command's own name.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[schemars(rename = "ByCommand")]
pub(crate) struct Config(IndexMap<String, RouteSpec>);

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let known = known_keys(builder.protocol());
        let mut targets = HashMap::new();
        for (key, spec) in &self.0 {
            let path = path.key(key);
            let target = builder.child(key, spec, &path);
            match known.iter().find(|name| name.eq_ignore_ascii_case(key)) {
                Some(name) if targets.insert(*name, target).is_none() => {}
                Some(name) => {
                    let message = format!("`{name}` is given twice");
                    builder.findings.error_at_key(&path, message, "remove one");
                }
                None => {
                    let message = format!("`{key}` is not a class, or a command with keys");
                    let classes = "use `read`, `write`, `delete`, `default`, or a command of the listener's protocol";
                    let hint = suggest(key, known.iter().copied())
                        .map_or(classes.into(), |name| format!("did you mean `{name}`?"));
                    builder.findings.error_at_key(&path, message, hint);
                }
            }
        }
        let default = targets.remove("default");
        let classes =
            CLASSES.map(|class| targets.remove(class.name()).or(default).ok_or(class.name()));
        let [Ok(read), Ok(write), Ok(delete)] = classes else {
            let missing: Vec<_> = classes.iter().filter_map(|class| class.err()).collect();
            let message = format!("`by_command` has no route for `{}`", missing.join("` and `"));
            builder.findings.error_at_key(path, message, "add it, or a `default`");
            return RouteNode::placeholder();
        };
        RouteNode::route(ByCommand { read, write, delete, by_name: targets })
    }
}

/// What the config may have as keys. A route that no listener uses may name either protocol's commands.
fn known_keys(protocol: Option<Protocol>) -> Vec<&'static str> {
    let protocols = protocol.map_or(vec![Protocol::Memcached, Protocol::Redis], |one| vec![one]);
    let commands = protocols.into_iter().flat_map(Command::all);
    let routed = commands.filter(|it| it.scope == Scope::Keyed || it.class != Class::Other);
    CLASSES
        .map(Class::name)
        .into_iter()
        .chain(["default"])
        .chain(routed.map(Command::family))
        .collect()
}

struct ByCommand {
    read: Target,
    write: Target,
    delete: Target,
    by_name: HashMap<&'static str, Target>,
}

impl ByCommand {
    /// The child, and the key of the config that chose it.
    fn choose(&self, request: &Request) -> (&'static str, Target) {
        if !self.by_name.is_empty()
            && request.origin() == Origin::Client
            && let Some((name, target)) = self.by_name.get_key_value(request.command().family())
        {
            return (name, *target);
        }
        let target = match request.class() {
            Class::Read => self.read,
            Class::Delete => self.delete,
            Class::Write | Class::Other => self.write,
        };
        (request.class().name(), target)
    }
}

impl Route for ByCommand {
    fn step(&self, _: View, request: &Request) -> Step {
        Step::To(self.choose(request).1)
    }

    fn branches(&self, request: &Request) -> Vec<Branch> {
        let (reason, target) = self.choose(request);
        vec![Branch::new(reason, target)]
    }
}
