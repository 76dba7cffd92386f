//! The `shadows` of a `PoolRoute`.

use std::ops::Range;

use super::super::graph::{Fraction, Handle, Id};
use super::super::json::Json;
use super::Reader;
use crate::import::Fallible;
use crate::yaml::Position;

pub(super) struct Shadow {
    to: Id,
    /// The positions of the servers whose requests are copied.
    servers: Range<usize>,
    share: Fraction,
}

impl<'a> Reader<'a> {
    pub(super) fn shadows(
        &mut self,
        list: Option<&'a Json>,
        servers: usize,
    ) -> Fallible<Vec<Shadow>> {
        let mut shadows = Vec::new();
        for json in list.map(Json::items).transpose()?.into_iter().flatten() {
            let to = self.one(json.require("target")?)?;
            let index = |it: &Json| Ok((it.whole(0..=u32::MAX)? as usize).min(servers));
            let servers = range(json.get("index_range"), index)?;
            let keys = range(json.get("key_fraction_range"), Json::fraction)?;
            if servers.is_empty() || keys.is_empty() {
                let message = "this shadow covers no server or no key, so it is left out";
                let hint = "it needs both an `index_range` and a `key_fraction_range`";
                self.warnings.add(json.at, message, hint);
                continue;
            }
            if keys != (0.0..1.0) {
                let message = "the same share of keys is shadowed, but not the same keys";
                self.warnings.add(json.at, message, "expect the shadow's servers to start cold");
            }
            shadows.push(Shadow { to, servers, share: Fraction::new(keys.end - keys.start) });
        }
        Ok(shadows)
    }

    /// A shadow of all servers goes around the route that `place` builds, so that they stay one
    /// pool. Any other goes around each of its servers.
    pub(super) fn with_shadows(
        &mut self,
        mut servers: Vec<Id>,
        shadows: Vec<Shadow>,
        at: Position,
        place: impl FnOnce(&mut Self, Vec<Id>) -> Fallible<Id>,
    ) -> Fallible<Id> {
        let around = |reader: &mut Self, route, &Shadow { to, share, .. }: &Shadow| {
            reader.add(Handle::Shadow { route, to, share }, at)
        };
        let (whole, partial): (Vec<_>, Vec<_>) =
            shadows.iter().partition(|shadow| shadow.servers.len() == servers.len());
        for shadow in partial {
            for server in &mut servers[shadow.servers.clone()] {
                *server = around(self, *server, shadow)?;
            }
        }
        let placed = place(self, servers)?;
        whole.into_iter().try_fold(placed, |route, shadow| around(self, route, shadow))
    }
}

/// A range that is left out is empty, as in mcrouter.
fn range<T: Copy + Default>(
    json: Option<&Json>,
    read: impl Fn(&Json) -> Fallible<T>,
) -> Fallible<Range<T>> {
    let Some(json) = json else { return Ok(Range::default()) };
    match json.items()?.map(read).collect::<Fallible<Vec<_>>>()?[..] {
        [start, end] => Ok(start..end),
        _ => json.expected("a start and an end"),
    }
}
