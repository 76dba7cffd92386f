//! Following a stored [`Choice`] by the same code as the route that made it.

use cacheway_protocol::Protocol;

use super::select::{hash, prefix, routing_prefix, split};
use super::transform::rewrite;
use crate::tree::{Choice, Chooser, Target};

/// `None` if the options don't fit that many children. A child is named by [`Target::numbered`].
pub(crate) fn chooser(
    choice: &Choice,
    children: usize,
    protocol: Protocol,
) -> Option<Box<dyn Chooser>> {
    let targets: Vec<Target> = (0..children).map(Target::numbered).collect();
    let fits = |count: usize| (count == children && count > 0).then_some(());
    Some(match choice {
        Choice::Prefix { prefixes, skip_routing_prefix } => {
            fits(prefixes.len())?;
            if !prefixes[0].is_empty() || !prefixes.is_sorted_by(|a, b| a < b) {
                return None;
            }
            let rules = prefixes.iter().cloned().zip(targets).collect();
            Box::new(prefix::Prefix::new(rules, *skip_routing_prefix))
        }
        Choice::Split { salt, weights } => {
            fits(weights.len())?;
            if weights.iter().any(|weight| *weight < 0.0) || weights.iter().sum::<f64>() <= 0.0 {
                return None;
            }
            Box::new(split::Split::new(salt, weights, &targets, Some(protocol)))
        }
        Choice::Hash(hashing) => Box::new(hash::Hash::new(hashing, targets).ok()?),
        Choice::Rewrite { strip_prefix, add_prefix } => {
            fits(1)?;
            Box::new(rewrite::Rewrite::new(targets[0], strip_prefix, add_prefix))
        }
        Choice::RoutingPrefix { aliases, unknown_is_default, keep } => {
            fits(aliases.len() + 1)?;
            Box::new(routing_prefix::Aliases::new(aliases, &targets, *unknown_is_default, *keep))
        }
        Choice::Beside { .. } => return None,
    })
}
