//! Each family of keyed commands, compared with a real Redis.
//!
//! Replies must not depend on the clock or on chance: times are absolute, sets hold integers
//! (which Redis keeps sorted), and random picks have one member to pick from.

use super::compare_in_both_versions;

/// Makes one test from each `name: script`.
macro_rules! families {
    ($($name:ident: $script:literal,)+) => {$(
        #[test]
        fn $name() {
            compare_in_both_versions(stringify!($name), $script);
        }
    )+};
}

families! {
    strings: "GET a; SET a one; GET a; SET a two NX; SET a two XX GET; SET a three EX 100; SET a four KEEPTTL;
        SETNX a x; SETNX b x; SETEX c 100 x; PSETEX d 100000 x; GETSET a five; GETEX a PERSIST; APPEND a !; STRLEN a;
        SETRANGE a 1 OU; GETRANGE a 0 2; SUBSTR a 1 -1; GETDEL a; GET a; set a lower; gEt a;
        MSETNX {t}a ohmytext {t}b mynewtext; MSETNX {t}a x {t}c y; LCS {t}a {t}b; LCS {t}a {t}b IDX WITHMATCHLEN",

    counters: "INCR n; INCRBY n 10; DECR n; DECRBY n 20; INCRBYFLOAT n 0.5; INCR n; SET n 9223372036854775807; INCR n",

    bits: "SETBIT {t}a 7 1; GETBIT {t}a 7; BITCOUNT {t}a; BITPOS {t}a 1; BITFIELD {t}b SET u8 0 200 INCRBY u8 0 100;
        BITFIELD_RO {t}b GET u8 0; BITOP OR {t}c {t}a {t}b; BITOP NOT {t}d {t}c; GET {t}d",

    expiry: "TTL a; SET a x; TTL a; PTTL a; EXPIRE a 100; PEXPIRE a 200000 GT; EXPIREAT a 4000000000; EXPIRETIME a;
        PEXPIREAT a 4000000000123; PEXPIRETIME a; PERSIST a; EXPIRE a -1; EXISTS a",

    keys: "SET {t}a x; TYPE {t}a; TYPE none; RENAME {t}a {t}b; RENAME {t}a {t}b; COPY {t}b {t}c; RENAMENX {t}b {t}c;
        DUMP {t}b; DUMP none; RESTORE r 0 garbage; OBJECT ENCODING {t}b; OBJECT REFCOUNT {t}b; MEMORY USAGE {t}b;
        RPUSH {t}l 3 1 2; SORT {t}l DESC LIMIT 0 2; SORT_RO {t}l ALPHA; SORT {t}l STORE {t}s; LRANGE {t}s 0 -1",

    hashes: "HSET h a 1 b 2; HSETNX h a 9; HMSET h c 3; HGET h a; HGET h none; HMGET h a none c; HGETALL h; HKEYS h;
        HVALS h; HLEN h; HSTRLEN h a; HEXISTS h a; HINCRBY h a 5; HINCRBYFLOAT h b 0.25; HSCAN h 0; HDEL h a b;
        HRANDFIELD h 1 WITHVALUES; HGETALL none",

    lists: "LPUSH {t}l b a; RPUSH {t}l c d e f g; LPUSHX none x; RPUSHX {t}l h; LLEN {t}l; LINDEX {t}l 1; LSET {t}l 0 A;
        LINSERT {t}l BEFORE c x; LPOS {t}l x; LREM {t}l 0 x; LTRIM {t}l 0 6; LPOP {t}l; RPOP {t}l 2; LPOP none 2;
        RPOPLPUSH {t}l {t}m; LMOVE {t}l {t}m LEFT RIGHT; LMPOP 2 {t}none {t}m LEFT COUNT 5; LRANGE {t}l 0 -1",

    sets: "SADD {t}a 1 2 3; SADD {t}b 3 4; SCARD {t}a; SISMEMBER {t}a 1; SMISMEMBER {t}a 1 9; SMEMBERS {t}a; SSCAN {t}a 0;
        SINTER {t}a {t}b; SUNION {t}a {t}b; SDIFF {t}a {t}b; SINTERCARD 2 {t}a {t}b; SINTERSTORE {t}c {t}a {t}b;
        SUNIONSTORE {t}d {t}a {t}b; SDIFFSTORE {t}e {t}a {t}b; SMOVE {t}a {t}b 1; SREM {t}a 2; SRANDMEMBER {t}a; SPOP {t}a",

    sorted_sets: "ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g; ZCARD z; ZSCORE z b; ZMSCORE z a none; ZINCRBY z 0.5 a; ZRANK z c;
        ZREVRANK z c; ZCOUNT z 2 +inf; ZLEXCOUNT z - +; ZRANGE z 0 -1 WITHSCORES; ZREVRANGE z 0 1; ZRANGEBYSCORE z (2 4;
        ZREVRANGEBYSCORE z 4 2; ZRANGEBYLEX z - [c; ZREVRANGEBYLEX z + [c; ZSCAN z 0; ZPOPMIN z; ZPOPMAX z; ZREM z b;
        ZREMRANGEBYRANK z 0 0; ZREMRANGEBYSCORE z 4 4; ZREMRANGEBYLEX z [e [e; ZRANDMEMBER z",

    combined_sorted_sets: "ZADD {t}a 1 x 2 y; ZADD {t}b 3 y 4 z; ZUNION 2 {t}a {t}b WITHSCORES; ZINTER 2 {t}a {t}b;
        ZDIFF 2 {t}a {t}b; ZINTERCARD 2 {t}a {t}b; ZUNIONSTORE {t}c 2 {t}a {t}b WEIGHTS 2 3; ZINTERSTORE {t}d 2 {t}a {t}b;
        ZDIFFSTORE {t}e 2 {t}a {t}b; ZRANGESTORE {t}f {t}c 0 1; ZMPOP 2 {t}none {t}f MAX COUNT 2",

    hyperloglogs: "PFADD {t}a x y z; PFADD {t}b z w; PFCOUNT {t}a; PFCOUNT {t}a {t}b; PFMERGE {t}c {t}a {t}b; PFCOUNT {t}c",

    geography: "GEOADD {t}g 2.35 48.86 paris 4.84 45.76 lyon; GEODIST {t}g paris lyon km; GEOHASH {t}g paris;
        GEOPOS {t}g lyon none; GEOSEARCH {t}g FROMMEMBER paris BYRADIUS 500 km ASC WITHCOORD WITHDIST;
        GEOSEARCHSTORE {t}s {t}g FROMLONLAT 2 48 BYBOX 300 300 km; GEORADIUS {t}g 2 48 500 km STORE {t}r;
        GEORADIUS_RO {t}g 2 48 500 km ASC; GEORADIUSBYMEMBER {t}g lyon 1 km; GEORADIUSBYMEMBER_RO {t}g lyon 1 km; ZCARD {t}r",

    streams: "XADD {t}s 1-1 f a; XADD {t}s 2-1 f b; XADD {t}u 1-1 f c; XLEN {t}s; XRANGE {t}s - +; XREVRANGE {t}s + - COUNT 1;
        XREAD COUNT 1 STREAMS {t}s {t}u 0 0; XREAD STREAMS {t}s 9; XGROUP CREATE {t}s g 0; XGROUP CREATECONSUMER {t}s g c;
        XREADGROUP GROUP g c STREAMS {t}s >; XPENDING {t}s g; XCLAIM {t}s g d 0 1-1 JUSTID; XAUTOCLAIM {t}s g e 0 0 JUSTID;
        XACK {t}s g 1-1; XINFO GROUPS {t}s; XINFO STREAM {t}u; XGROUP SETID {t}s g 0; XGROUP DELCONSUMER {t}s g c;
        XGROUP DESTROY {t}s g; XDEL {t}s 1-1; XSETID {t}s 5-0; XTRIM {t}s MAXLEN 0",

    scripts_with_keys: "SET {t}a x; EVAL return(redis.call('GET',KEYS[1])) 1 {t}a; EVAL_RO return{KEYS,{ARGV,{1}}} 2 {t}a {t}b c;
        EVAL return{err='OOPS'} 1 a; EVAL return{1,{err='INNER'},false} 1 a;
        EVALSHA 0000000000000000000000000000000000000000 1 a; FCALL missing 1 a",

    transactions: "MULTI; SET {t}a 1; INCR {t}a; MGET {t}a {t}b; HSET {t}h f v; HGETALL {t}h; LPUSH {t}a x; PING; EXEC; MULTI; EXEC;
        MULTI; SET a x; DISCARD; GET a; EXEC; DISCARD; MULTI; MULTI; WATCH a; BLPOP l 0; EXEC; MULTI; GET; SET a x; EXEC; MULTI; BOGUS; EXEC;
        GET a; MULTI; MSET {t}a 1 {t}b 2; DEL {t}a {t}b; PUBLISH c m; EXEC; MULTI; SET a x; RESET; GET a",

    watches: "WATCH {t}a; MULTI; SET {t}b x; EXEC; WATCH {t}a {t}b; SET {t}a y; MULTI; SET {t}b y; EXEC; GET {t}b; WATCH a; SET a x;
        UNWATCH; MULTI; GET a; EXEC; WATCH a; MULTI; DISCARD; SET a y; MULTI; GET a; EXEC; WATCH a; MULTI; EXEC; WATCH a; DEL a; MULTI; EXEC",

    blocking: "RPUSH {t}l a b c d e; BLPOP {t}none {t}l 0; BRPOP {t}l 1; BLMOVE {t}l {t}m LEFT RIGHT 0; BRPOPLPUSH {t}l {t}m 0;
        BLMPOP 0 1 {t}m LEFT; ZADD z 1 a 2 b 3 c; BZPOPMIN z 0; BZPOPMAX z 0; BZMPOP 0 1 z MIN; BLPOP none 0.01; BLMOVE {t}x {t}y LEFT LEFT 0.01;
        XREAD BLOCK 1 STREAMS s $; XADD s 1-1 f v; XREAD BLOCK 0 STREAMS s 0; BLPOP none -1; BLPOP none soon; XREAD BLOCK x STREAMS s 0",

    databases: "SET a zero; SELECT 3; GET a; SET a three; MSET b 1 c 2 d 3; DBSIZE; MOVE b 4; COPY c c DB 4; SELECT 4; MGET a b c; SELECT 0;
        GET a; SELECT 16; SELECT -1; SELECT x; GET a",

    script_cache: "SCRIPT FLUSH; SCRIPT LOAD return(KEYS[1]); SCRIPT EXISTS 1c2d0e7f3d2a3c1b000000000000000000000000; EVAL return(1) 0;
        SCRIPT BOGUS; SCRIPT KILL; FUNCTION LIST; FUNCTION DELETE none",

    subscriptions: "UNSUBSCRIBE; SUBSCRIBE a b a; PSUBSCRIBE p*; SSUBSCRIBE s; GET a; PING; PING x; UNSUBSCRIBE a none; PUNSUBSCRIBE;
        SUNSUBSCRIBE; UNSUBSCRIBE; PING; PUBLISH nobody m; SUBSCRIBE a; RESET; GET a",

    errors: "RPUSH l x; GET l; INCR l; MGET l none; SET a x; INCR a; LPUSH a x; SET a x BOGUS; SET a x EX 0; EXPIRE a text;
        LSET l 5 x; GET a",

    wrong_numbers_of_arguments: "GET; GET a b; SET a; HSET h f; HSET h f v g; MGET; MSET a; MSET a 1 b; DEL; EXISTS; ECHO;
        PING a b; SELECT; OBJECT; OBJECT ENCODING; EVAL x; GET a",

    exec_with_arguments: "EXEC x; MULTI; SET a x; EXEC x; GET a; EXEC; WATCH a; EXEC x y; SET a y; MULTI; GET a; EXEC;
        WATCH a; MULTI; EXEC x; SET a z; MULTI; GET a; EXEC; SUBSCRIBE c; EXEC x; UNSUBSCRIBE",

    odd_cursors: "SCAN -1; SCAN -; SCAN +; SCAN -+1; SCAN --1; SCAN 1x; SCAN 18446744073709551616; SCAN -18446744073709551616",

    wrong_numbers_of_keys: "ZUNION 0 a; ZUNION 3 {t}a {t}b; ZUNION text a; LMPOP -1 a LEFT; EVAL x 2 a; EVAL x -1 a;
        XREAD STREAMS {t}a {t}b 0; GET a",

    unknown_commands: "BOGUS; bogus a b; GETX a; OBJECT BOGUS a; SET a x; GET a",
}
