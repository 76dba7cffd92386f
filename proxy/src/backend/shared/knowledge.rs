//! What connections have learnt about a server, for later ones and for the operator.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use cacheway_protocol::{Profile, Request};
use cacheway_routing::config::Address;

use crate::clock;

/// How long a server is spared merged requests after one has gone wrong.
const SPARED_FOR: Duration = Duration::from_secs(60);

/// Which neighbouring keys go to a server as one command, from the most to the fewest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Merging {
    #[default]
    AcrossClients,
    WithinCommand,
    Never,
}

#[derive(Default)]
pub struct Knowledge {
    /// What the latest connection found.
    pub profile: Option<Profile>,
    /// The commands that it has been found to lack, wholly or with some options.
    pub lacking: BTreeSet<&'static str>,
    spared: Option<(Merging, Instant)>,
}

impl Knowledge {
    pub fn learn(&mut self, address: &Address, profile: &Profile) {
        let is_known = |known: &Profile| {
            known.to_string() == profile.to_string() && known.abilities() == profile.abilities()
        };
        if self.profile.as_ref().is_some_and(is_known) {
            return;
        }
        *self = Knowledge { profile: Some(profile.clone()), ..Knowledge::default() };
        let server = address.to_string();
        let software = profile.to_string();
        if !matches!(address, Address::Memory(_)) {
            tracing::info!(server, software, "identified the server");
        }
        if profile.is_too_old() {
            tracing::warn!(server, software, "the server is older than any that is supported");
        }
        if profile.abilities().contains(&("fences", false)) {
            tracing::warn!(
                server,
                software,
                "the server answers no fence, so only their keys and types show whose its replies are"
            );
        }
    }

    pub fn note_lacking(&mut self, address: &Address, request: &Request) {
        let command = request.command().name;
        if self.lacking.insert(command) {
            let software = self.profile.as_ref().map(Profile::to_string);
            tracing::warn!(server = %address, software, command, "the server lacks a command or its options");
        }
    }

    pub fn merging(&self) -> Merging {
        match self.spared {
            Some((merging, until)) if clock::now() < until => merging,
            _ => Merging::AcrossClients,
        }
    }

    pub fn limit_merging(&mut self, merging: Merging) {
        self.spared = Some((merging.max(self.merging()), clock::now() + SPARED_FOR));
    }
}
