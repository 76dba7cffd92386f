//! How Redis servers of different ages, and with different rights, refuse what routes send them.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Generation {
    /// It reads no newer dump, and `EXPIRE` and its like take no condition.
    Redis6_2,
    #[default]
    Redis7_0,
    /// No Redis reads its dumps.
    Valkey9,
    /// Redis 7.0, for a user who may run neither `DUMP` nor `RESTORE`.
    WithoutDumps,
}

impl Generation {
    pub const ALL: [Generation; 4] =
        [Generation::Redis6_2, Generation::Redis7_0, Generation::Valkey9, Generation::WithoutDumps];

    /// The version of the dumps that it makes, and the newest that it reads.
    pub(super) fn dump_version(self) -> u8 {
        match self {
            Generation::Redis6_2 => 9,
            Generation::Redis7_0 | Generation::WithoutDumps => 10,
            Generation::Valkey9 => 80,
        }
    }

    /// Its error for a command with this many operands, which Redis 7.0 would run or queue.
    pub(super) fn refusal(self, name: &str, operands: usize) -> Option<String> {
        match (self, name, operands) {
            (Generation::Redis6_2, "expire" | "pexpire" | "expireat" | "pexpireat", 3..) => {
                Some(format!("ERR wrong number of arguments for '{name}' command"))
            }
            (Generation::WithoutDumps, "dump" | "restore", _) => {
                Some(format!("NOPERM this user has no permissions to run the '{name}' command"))
            }
            _ => None,
        }
    }
}
