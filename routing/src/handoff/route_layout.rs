//! One form of the routes behind one entrance: which pools have each key, and under which names.

use std::collections::{BTreeSet, HashMap};

use cacheway_protocol::{Key, Protocol};

use crate::routes::chooser;
use crate::tree::{Care, Choice, Chooser, Layout, Part, PartId};

/// No tree is this deep, so only a damaged layout is.
const MAX_DEPTH: usize = 256;

pub(super) struct RouteLayout {
    pub layout: Layout,
    protocol: Protocol,
    /// One for each part.
    choosers: Vec<Option<Box<dyn Chooser>>>,
}

/// One way in which routes use a pool.
#[derive(Clone, Copy)]
pub(super) struct Use<'a> {
    /// Its part of the layout.
    pub part: usize,
    pub pool: &'a str,
    pub copies: Option<usize>,
    pub care: Care,
}

type Pools<'a> = BTreeSet<&'a str>;

impl RouteLayout {
    /// `None` if no tree could have given `layout`.
    pub fn new(layout: Layout, protocol: Protocol) -> Option<RouteLayout> {
        let mut depths: Vec<usize> = Vec::new();
        let mut choosers = Vec::new();
        for part in &layout.parts {
            let mut depth = 1;
            for child in children(part) {
                depth = depth.max(depths.get(child)? + 1);
            }
            depths.push(depth);
            choosers.push(match part {
                Part::Choice { by: Choice::Beside { .. }, .. } => None,
                Part::Choice { by, to } => Some(chooser(by, to.len(), protocol)?),
                Part::Pool { copies: Some(0), .. } => return None,
                _ => None,
            });
        }
        let depth = layout.root.map_or(Some(&0), |root| depths.get(root))?;
        (*depth <= MAX_DEPTH).then_some(RouteLayout { layout, protocol, choosers })
    }

    /// Calls `visit` for each pool that may hold a client's `key`, with its name there.
    pub fn follow<'a>(&'a self, key: &[u8], visit: &mut dyn FnMut(Use<'a>, &[u8])) {
        self.follow_from(self.layout.root, Care::Main, key, visit);
    }

    fn follow_from<'a>(
        &'a self,
        part: PartId,
        care: Care,
        key: &[u8],
        visit: &mut dyn FnMut(Use<'a>, &[u8]),
    ) {
        let Some(part) = part else { return };
        match (&self.layout.parts[part], &self.choosers[part]) {
            (Part::Pool { name, copies }, _) => {
                visit(Use { part, pool: name, copies: *copies, care }, key);
            }
            (Part::All(all), _) => {
                for &(own_care, child) in all {
                    self.follow_from(Some(child), care.max(own_care), key, visit);
                }
            }
            (Part::Choice { to, .. }, Some(chooser)) => {
                chooser.choose(key, &mut |child, key| {
                    self.follow_from(to[child.number()], care, key, visit);
                });
            }
            (Part::Choice { by, to }, None) => {
                let (Choice::Beside { suffix }, &[child]) = (by, &to[..]) else { return };
                self.follow_from(child, care, key, visit);
                let beside = Key::new(self.protocol, 0, key).beside(suffix);
                self.follow_from(child, care.max(Care::Spare), beside.name(), visit);
            }
        }
    }

    /// Every use of a pool, for whichever key, with the best care that it gets.
    pub fn uses(&self) -> Vec<Use<'_>> {
        let mut cares = vec![None; self.layout.parts.len()];
        if let Some(root) = self.layout.root {
            cares[root] = Some(Care::Main);
        }
        let mut uses = Vec::new();
        for (index, part) in self.layout.parts.iter().enumerate().rev() {
            let Some(care) = cares[index] else { continue };
            let mut pass_on = |child: usize, care: Care| {
                cares[child] = Some(cares[child].map_or(care, |known| care.min(known)));
            };
            match part {
                Part::Pool { name, copies } => {
                    uses.push(Use { part: index, pool: name, copies: *copies, care });
                }
                Part::All(all) => {
                    for &(own_care, child) in all {
                        pass_on(child, care.max(own_care));
                    }
                }
                Part::Choice { to, .. } => {
                    for &child in to.iter().flatten() {
                        pass_on(child, care);
                    }
                }
            }
        }
        uses
    }

    pub fn pools(&self) -> Pools<'_> {
        self.uses().iter().map(|used| used.pool).collect()
    }

    fn choices(&self) -> impl Iterator<Item = &Choice> {
        self.layout.parts.iter().filter_map(|part| match part {
            Part::Choice { by, .. } => Some(by),
            _ => None,
        })
    }

    pub fn renames(&self) -> bool {
        self.choices().any(Choice::renames)
    }

    /// The beginnings that make a key take a way of its own.
    pub fn prefixes(&self) -> impl Iterator<Item = &String> {
        self.choices().flat_map(|choice| match choice {
            Choice::Prefix { prefixes, .. } => &prefixes[..],
            Choice::RoutingPrefix { aliases, .. } => aliases,
            Choice::Rewrite { strip_prefix, .. } => std::slice::from_ref(strip_prefix),
            _ => &[],
        })
    }

    pub fn is_alike(&self, other: &RouteLayout) -> bool {
        self.layout == other.layout
            || (self.losers(other).is_empty() && other.losers(self).is_empty())
    }

    /// The pools that may have a key here which `next` doesn't look after there.
    pub fn losers(&self, next: &RouteLayout) -> Pools<'_> {
        let mut comparison = Comparison { old: self, new: next, known: HashMap::new() };
        comparison.losers(self.layout.root, next.layout.root)
    }
}

fn children(part: &Part) -> Vec<usize> {
    match part {
        Part::Pool { .. } => Vec::new(),
        Part::All(all) => all.iter().map(|(_, child)| *child).collect(),
        Part::Choice { to, .. } => to.iter().flatten().copied().collect(),
    }
}

/// Where it can't tell, it names a pool that loses nothing. That costs work, and never a value.
struct Comparison<'a, 'b> {
    old: &'a RouteLayout,
    new: &'b RouteLayout,
    known: HashMap<(usize, PartId), Pools<'a>>,
}

impl<'a> Comparison<'a, '_> {
    fn losers(&mut self, old: PartId, new: PartId) -> Pools<'a> {
        let Some(old) = old else { return Pools::new() };
        if !self.known.contains_key(&(old, new)) {
            let losers = self.compare(old, new);
            self.known.insert((old, new), losers);
        }
        self.known[&(old, new)].clone()
    }

    fn compare(&mut self, old: usize, new: PartId) -> Pools<'a> {
        let old_part = &self.old.layout.parts[old];
        let new_part = new.map(|new| &self.new.layout.parts[new]);
        let mut pairs = Vec::new();
        match (old_part, new_part) {
            (Part::All(all), _) => {
                for &(care, child) in all {
                    pairs.push((Some(child), self.counterpart(care, child, new)));
                }
            }
            (_, Some(Part::All(all))) => {
                let mut losers = self.losers(Some(old), None);
                for &(_, child) in all.iter().filter(|(care, _)| *care != Care::Loose) {
                    losers = &losers & &self.losers(Some(old), Some(child));
                }
                return losers;
            }
            (Part::Choice { by, to }, Some(Part::Choice { by: new_by, to: new_to }))
                if by == new_by =>
            {
                pairs.extend(to.iter().copied().zip(new_to.iter().copied()));
            }
            (
                Part::Choice { by: Choice::Prefix { prefixes, skip_routing_prefix: false }, to },
                _,
            ) => {
                let (new_prefixes, new_to) = match new_part {
                    Some(Part::Choice {
                        by: Choice::Prefix { prefixes, skip_routing_prefix: false },
                        to,
                    }) => (&prefixes[..], &to[..]),
                    _ => (&prefixes[..1], std::slice::from_ref(&new)),
                };
                for prefix in prefixes.iter().chain(new_prefixes) {
                    pairs.push((to[rule(prefixes, prefix)], new_to[rule(new_prefixes, prefix)]));
                }
            }
            (Part::Choice { by, to }, _) => {
                let new = if by.makes_names() { None } else { new };
                pairs.extend(to.iter().map(|child| (*child, new)));
            }
            (_, Some(Part::Choice { by: Choice::Beside { .. }, to })) => {
                pairs.push((Some(old), to.first().copied().flatten()));
            }
            (
                Part::Pool { name, copies },
                Some(Part::Pool { name: new_name, copies: new_copies }),
            ) if name == new_name
                && copies.unwrap_or(usize::MAX) <= new_copies.unwrap_or(usize::MAX) => {}
            (Part::Pool { name, .. }, _) => return Pools::from([name.as_str()]),
        }
        pairs.into_iter().flat_map(|(old, new)| self.losers(old, new)).collect()
    }

    /// What an old child is compared with. A loose place that becomes a main one may hold old values,
    /// so only a loose one continues it.
    fn counterpart(&mut self, care: Care, child: usize, new: PartId) -> PartId {
        if care != Care::Loose {
            return new;
        }
        // Parts come after their children, so the last one that is left has no parent left.
        let mut left = BTreeSet::from([new?]);
        let mut loose = Vec::new();
        while let Some(part) = left.pop_last() {
            let Part::All(all) = &self.new.layout.parts[part] else { continue };
            for &(care, part) in all {
                if care == Care::Loose {
                    loose.push(part);
                } else {
                    left.insert(part);
                }
            }
        }
        loose.into_iter().min_by_key(|&part| self.losers(Some(child), Some(part)).len())
    }
}

/// The longest of the sorted `prefixes` that `text` starts with. The first is empty.
fn rule(prefixes: &[String], text: &str) -> usize {
    let end = prefixes.partition_point(|prefix| prefix.as_str() <= text);
    prefixes[..end].iter().rposition(|prefix| text.starts_with(prefix)).unwrap_or(0)
}
