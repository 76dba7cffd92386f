//! `prefix`: every request goes to the rule with the longest prefix of its key, or to `default`.

use std::ops::Range;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::routing_prefix::without_routing_prefix;
use crate::tree::{
    Branch, Builder, Choice, Chooser, Description, Placing, RouteNode, RouteSpec, Selector, Spec,
    Target, View,
};
use crate::yaml::Path;

const MAX_PREFIX: usize = 250;

/// Routes by the longest matching key prefix.
#[derive(Clone, Debug, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "Prefix")]
pub(crate) struct Config {
    rules: IndexMap<String, RouteSpec>,
    /// For keys that match no rule.
    default: Option<RouteSpec>,
    /// Matches what follows a key's `/region/cluster/`, if it has that.
    #[serde(default)]
    skip_routing_prefix: bool,
}

impl Spec for Config {
    fn build(&self, builder: &mut Builder, path: &Path) -> RouteNode {
        let mut rules = Vec::new();
        for (prefix, spec) in &self.rules {
            let path = path.key("rules").key(prefix);
            if (1..=MAX_PREFIX).contains(&prefix.len()) {
                rules.push((prefix.clone(), builder.rule(prefix, spec, &path)));
            } else {
                let message = format!("a prefix takes 1 to {MAX_PREFIX} bytes");
                let hint = "`default` takes the keys that match no rule";
                builder.findings.error_at_key(&path, message, hint);
            }
        }
        let Some(default) = &self.default else {
            let hint = "add `default: POOL`, or `default: {reject: unknown prefix}`";
            let message = "`prefix` has no route for keys that match no rule";
            builder.findings.error_at_key(path, message, hint);
            return RouteNode::placeholder();
        };
        rules.push((String::new(), builder.child("default", default, &path.key("default"))));
        rules.sort_by(|(a, _), (b, _)| a.cmp(b));
        let (prefixes, children): (Vec<_>, _) = rules.iter().cloned().unzip();
        let skip_routing_prefix = self.skip_routing_prefix;
        let choice = Choice::Prefix { prefixes: prefixes.clone(), skip_routing_prefix };
        RouteNode::selector(Prefix::new(rules, skip_routing_prefix)).described(Description {
            prefixes,
            ..Description::placing(Placing::Choice(choice, children))
        })
    }
}

pub(crate) struct Prefix {
    /// Sorted, so the default comes first, as the empty prefix.
    rules: Vec<(String, Target)>,
    trie: Trie,
    skip_routing_prefix: bool,
}

impl Prefix {
    pub fn new(rules: Vec<(String, Target)>, skip_routing_prefix: bool) -> Prefix {
        let trie = Trie::new(&rules, 0..rules.len(), 0, (0, rules[0].1));
        Prefix { rules, trie, skip_routing_prefix }
    }

    #[inline(always)]
    fn rule(&self, key: &[u8]) -> Rule {
        let key = if self.skip_routing_prefix { without_routing_prefix(key) } else { key };
        self.trie.longest_match(key)
    }
}

/// A rule's place in the sorted list, and its route.
type Rule = (usize, Target);

/// A radix tree: a lookup takes one step for each fork along the key, however many rules there are.
struct Trie {
    /// What all prefixes below here share, after the byte that led here.
    stem: Box<[u8]>,
    /// The longest rule that matches a key which has come through `stem`.
    rule: Rule,
    /// For each byte from `lowest_fork` up, its place in `children`, or one that is out of range.
    forks: Box<[u8]>,
    lowest_fork: u8,
    children: Box<[Trie]>,
}

impl Trie {
    /// For a `range` of the sorted rules, which agree on their first `depth` bytes. `outer` is the
    /// longest rule that is shorter than those.
    fn new(rules: &[(String, Target)], mut range: Range<usize>, depth: usize, outer: Rule) -> Trie {
        let prefix = |index: usize| rules[index].0.as_bytes();
        let first = prefix(range.start);
        let last = prefix(range.end - 1);
        let end = first.iter().zip(last).take_while(|(a, b)| a == b).count();
        let own = if first.len() == end { range.next() } else { None };
        let rule = own.map_or(outer, |index| (index, rules[index].1));
        let lowest_fork = range.clone().next().map_or(0, |index| prefix(index)[end]);
        let mut forks = Vec::new();
        let mut children = Vec::new();
        while !range.is_empty() {
            let fork = prefix(range.start)[end];
            let length = range.clone().take_while(|&index| prefix(index)[end] == fork).count();
            // Prefixes are UTF-8, which has fewer than 255 different bytes.
            forks.resize(usize::from(fork - lowest_fork), u8::MAX);
            forks.push(children.len() as u8);
            children.push(Trie::new(rules, range.start..range.start + length, end + 1, rule));
            range.start += length;
        }
        let stem = first[depth..end].into();
        Trie { stem, rule, forks: forks.into(), lowest_fork, children: children.into() }
    }

    /// The root holds the empty prefix, so it has no stem.
    #[inline]
    fn longest_match(&self, mut key: &[u8]) -> Rule {
        let mut node = self;
        while let [byte, rest @ ..] = key
            && let Some(&fork) = node.forks.get(usize::from(byte.wrapping_sub(node.lowest_fork)))
            && let Some(child) = node.children.get(usize::from(fork))
            && let Some((stem, rest)) = rest.split_at_checked(child.stem.len())
            && (stem.is_empty() || *stem == *child.stem)
        {
            node = child;
            key = rest;
        }
        node.rule
    }
}

impl Chooser for Prefix {
    fn choose(&self, key: &[u8], follow: &mut dyn FnMut(Target, &[u8])) {
        follow(self.rule(key).1, key);
    }
}

impl Selector for Prefix {
    #[inline]
    fn select(&self, _: View, key: &[u8]) -> Target {
        self.rule(key).1
    }

    fn branch(&self, key: &[u8]) -> Branch {
        let (index, target) = self.rule(key);
        match self.rules[index].0.as_str() {
            "" => Branch::new("default", target),
            prefix => Branch::new(format!("{prefix:?}"), target),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::tree::ServerId;

    proptest! {
        #[test]
        fn the_trie_finds_what_a_search_of_all_rules_does(
            prefixes in prop::collection::btree_set("[ac\u{0}é]{1,5}", 0..30),
            keys in prop::collection::vec("[abc\u{0}éè]{0,7}", 50),
        ) {
            let prefixes = [String::new()].into_iter().chain(prefixes);
            let rules: Vec<_> = prefixes.map(|prefix| (prefix, ServerId::default().into())).collect();
            let trie = Trie::new(&rules, 0..rules.len(), 0, (0, rules[0].1));
            for key in keys {
                let longest = rules.iter().rposition(|(prefix, _)| key.starts_with(prefix));
                prop_assert_eq!(Some(trie.longest_match(key.as_bytes()).0), longest);
            }
        }
    }
}
