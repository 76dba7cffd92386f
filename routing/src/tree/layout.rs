//! A route tree, cut down to what decides in which pools a key can live, and under which names.
//!
//! Layouts are stored, so their JSON must keep its meaning in every later release.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::{ChildRole, Hop, Target, Tree};
use crate::placement::Algorithm;

/// An index into [`Layout::parts`], or `None` for a route that stores nothing.
pub(crate) type PartId = Option<usize>;

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
pub(crate) struct Layout {
    /// Each comes after those that it leads to.
    pub parts: Vec<Part>,
    pub root: PartId,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Part {
    /// The top servers of the key's ranking, or all of them without `copies`.
    Pool {
        name: String,
        copies: Option<usize>,
    },
    All(Vec<(Care, usize)>),
    Choice {
        by: Choice,
        to: Vec<PartId>,
    },
}

/// How well routes look after a place. A place below another is cared for no better than that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Care {
    /// It has the key's current state, or nothing.
    Main,
    /// The same, but only in an outage or for a short time.
    Spare,
    /// It can miss a write, as a shadow or a stream's target can.
    Loose,
}

/// How a route picks children by key, with the options that decide that.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Choice {
    /// One child for each prefix. They are sorted, and the first is empty.
    Prefix {
        prefixes: Vec<String>,
        skip_routing_prefix: bool,
    },
    Split {
        salt: String,
        weights: Vec<f64>,
    },
    Hash(Hashing),
    Rewrite {
        strip_prefix: String,
        add_prefix: String,
    },
    /// The default child, and then one for each alias.
    RoutingPrefix {
        aliases: Vec<String>,
        unknown_is_default: bool,
        keep: bool,
    },
    /// The key, and as a spare the key with this ending.
    Beside {
        suffix: String,
    },
}

/// The options of a `hash` route.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub(crate) struct Hashing {
    pub placement: Algorithm,
    pub weights: Vec<f64>,
    pub hash_stop: Option<String>,
    pub salt: String,
    pub skip_routing_prefix: bool,
}

impl Choice {
    /// Whether a child can get another key than the route did.
    pub fn makes_names(&self) -> bool {
        self.renames() || matches!(self, Choice::Beside { .. })
    }

    /// Whether children know clients' keys by other names.
    pub fn renames(&self) -> bool {
        matches!(self, Choice::Rewrite { .. } | Choice::RoutingPrefix { keep: false, .. })
    }
}

/// What a node adds to the layout. Without one, its keys can be in every child.
pub(crate) enum Placing {
    Pool(String),
    /// The last child is a pool, of which this many servers hold each key.
    Copies(Option<usize>),
    Choice(Choice, Vec<Target>),
}

impl Tree {
    pub(crate) fn layout(&self, root: Target) -> Layout {
        let mut cutter = Cutter {
            tree: self,
            parts: Vec::new(),
            by_text: HashMap::new(),
            by_node: HashMap::new(),
        };
        let root = cutter.cut(root.hop());
        Layout { parts: cutter.parts, root }
    }
}

struct Cutter<'a> {
    tree: &'a Tree,
    parts: Vec<Part>,
    by_text: HashMap<String, usize>,
    by_node: HashMap<u32, PartId>,
}

impl Cutter<'_> {
    fn cut(&mut self, hop: Hop) -> PartId {
        let Hop::Route(index) = hop else { return None };
        if let Some(&known) = self.by_node.get(&index) {
            return known;
        }
        let node = self.tree.node(hop)?;
        let part = match &node.description.placing {
            Some(Placing::Pool(name)) => {
                self.add(Part::Pool { name: name.clone(), copies: Some(1) })
            }
            Some(Placing::Choice(by, children)) => {
                let to = children.iter().map(|child| self.cut(child.hop())).collect();
                self.choice(by, to)
            }
            placing => {
                let mut all = Vec::new();
                for (position, (_, child)) in node.children.iter().enumerate() {
                    let part = match placing {
                        Some(Placing::Copies(copies)) if position + 1 == node.children.len() => {
                            self.copies(*child, *copies)
                        }
                        _ => self.cut(child.hop()),
                    };
                    let care = match node.description.later_children {
                        _ if position == 0 => Care::Main,
                        ChildRole::Alternative | ChildRole::Serving => Care::Main,
                        ChildRole::StandIn | ChildRole::Aside => Care::Spare,
                        ChildRole::Shadow | ChildRole::Remote => Care::Loose,
                    };
                    all.extend(part.map(|part| (care, part)).filter(|it| !all.contains(it)));
                }
                match all[..] {
                    [] => None,
                    [(Care::Main, only)] => Some(only),
                    _ => self.add(Part::All(all)),
                }
            }
        };
        self.by_node.insert(index, part);
        part
    }

    fn copies(&mut self, pool: Target, copies: Option<usize>) -> PartId {
        let Some(Placing::Pool(name)) = &self.tree.node(pool.hop())?.description.placing else {
            return None;
        };
        self.add(Part::Pool { name: name.clone(), copies })
    }

    fn choice(&mut self, by: &Choice, to: Vec<PartId>) -> PartId {
        let first = *to.first()?;
        if to.iter().all(|part| *part == first) && (first.is_none() || !by.makes_names()) {
            return first;
        }
        self.add(Part::Choice { by: by.clone(), to })
    }

    /// Parts that are alike are one, so that routes which differ only in other options are too.
    fn add(&mut self, part: Part) -> PartId {
        let index = *self.by_text.entry(format!("{part:?}")).or_insert(self.parts.len());
        if index == self.parts.len() {
            self.parts.push(part);
        }
        Some(index)
    }
}
