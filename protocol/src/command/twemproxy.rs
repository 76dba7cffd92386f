//! The Redis commands that twemproxy 0.5 forwards. It closes the connection on any other.

use std::collections::HashMap;
use std::sync::LazyLock;

/// The most arguments, with the name, and the commands that it takes with that many.
const FORWARDED: &[(usize, &str)] = &[
    (2, "decr dump get getdel hgetall hkeys hlen hvals incr llen persist pttl scard smembers"),
    (2, "strlen ttl type zcard"),
    (3, "append decrby expire expireat getbit getset hexists hget hstrlen incrby incrbyfloat"),
    (3, "lindex move pexpire pexpireat rpoplpush setnx sismember zrank zrevrank zscore"),
    (4, "getrange hincrby hincrbyfloat hsetnx lrange lrem lset ltrim psetex setbit setex"),
    (4, "setrange smove zcount zincrby zlexcount zremrangebylex zremrangebyrank zremrangebyscore"),
    (5, "linsert lmove"),
    (ANY, "bitcount bitfield bitpos copy del eval evalsha exists geoadd geodist geohash geopos"),
    (ANY, "georadius georadiusbymember geosearch geosearchstore getex hdel hmget hmset"),
    (ANY, "hrandfield hscan hset lpop lpos lpush lpushx mget mset pfadd pfcount pfmerge restore"),
    (ANY, "rpop rpush rpushx sadd sdiff sdiffstore set sinter sinterstore smismember sort spop"),
    (ANY, "srandmember srem sscan sunion sunionstore touch unlink zadd zdiff zdiffstore zinter"),
    (ANY, "zinterstore zmscore zpopmax zpopmin zrandmember zrange zrangebylex zrangebyscore"),
    (ANY, "zrangestore zrem zrevrange zrevrangebylex zrevrangebyscore zscan zunion zunionstore"),
];

const ANY: usize = usize::MAX;

impl super::Command {
    pub(crate) fn passes_twemproxy(&self, arguments: usize) -> bool {
        static MOST: LazyLock<HashMap<&str, usize>> = LazyLock::new(|| {
            let row = |&(most, names): &(usize, &'static str)| {
                names.split(' ').map(move |name| (name, most))
            };
            FORWARDED.iter().flat_map(row).collect()
        });
        MOST.get(self.name).is_some_and(|&most| arguments <= most)
    }
}
