//! The consumer group of each source. Kafka gives a message to one member of a group, so only
//! readers that delete from the same servers may share one.

use super::Config;
use crate::settings::{Findings, Source};
use crate::yaml::Path;

impl Config {
    /// The consumer group of the source `name`. With `per_proxy`, the proxy's id is added to it.
    pub fn source_group(&self, name: &str) -> Option<String> {
        let source = self.sources.get(name)?;
        let group = self.wanted_group(name, source);
        Some(if self.rival(name, source).is_some() { format!("{group}.{name}") } else { group })
    }

    fn wanted_group(&self, name: &str, source: &Source) -> String {
        match (&source.group, &self.region) {
            (Some(group), _) => group.clone(),
            (None, Some(region)) if !source.per_proxy => format!("cacheway-{name}.{region}"),
            (None, _) => format!("cacheway-{name}"),
        }
    }

    /// Another source that wants the same group on the same topic. Brokers aren't compared, since
    /// two lists can name one cluster.
    fn rival(&self, name: &str, source: &Source) -> Option<&String> {
        let group = self.wanted_group(name, source);
        let rival = self.sources.iter().find(|(other_name, other)| {
            *other_name != name
                && other.kafka.topic == source.kafka.topic
                && other.per_proxy == source.per_proxy
                && self.wanted_group(other_name, other) == group
        });
        rival.map(|(name, _)| name)
    }

    pub(super) fn check_groups(&self, findings: &mut Findings) {
        for (name, source) in &self.sources {
            if let Some(rival) = self.rival(name, source)
                && let Some(group) = self.source_group(name)
            {
                findings.warning(
                    &Path::root().key("sources").key(name).key("group"),
                    format!("source `{rival}` has the same topic and group, so this one uses the group `{group}`"),
                    "give each its own `group`: in one group, each would get only some of the messages",
                );
            }
        }
    }
}
