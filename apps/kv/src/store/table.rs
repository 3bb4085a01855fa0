//! The store's commands. A command's place in the table is its number in the log,
//! so new ones go at the end.

use super::{
    MAX_REPLY_BYTES, MAX_VALUE_BYTES,
    call::{Answer, Call},
    command::{Args, Keyword},
    ops::{expiry, hashes, keys, numbers, scan, server, strings},
    reply::Refusal,
};

/// What a command may do to the data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    Reads,
    /// Changes it, and is served by a full store.
    Writes,
    Grows,
}

/// Where a command's keys are: the first, the last (from the end if negative), the step.
pub(crate) type KeyRange = [i8; 3];
const NO_KEY: KeyRange = [0, 0, 0];
const KEY: KeyRange = [1, 1, 1];
const TWO_KEYS: KeyRange = [1, 2, 1];
const KEYS: KeyRange = [1, -1, 1];
const PAIRS: KeyRange = [1, -1, 2];

const SHORT: usize = 8 << 10;
const VALUE: usize = MAX_VALUE_BYTES;
const MANY: usize = MAX_REPLY_BYTES;

pub(crate) struct Spec {
    pub op: Op,
    pub name: &'static str,
    /// Its words, the name included; negative for "at least".
    pub arity: i8,
    pub effect: Effect,
    pub keys: KeyRange,
    /// About the most that its reply can take.
    pub reply_bytes: usize,
    pub(super) run: fn(&mut Call, Args) -> Answer,
}

impl Spec {
    pub fn check_arity(&self, args: usize) -> Result<(), Refusal> {
        check_arity(self.name, self.arity, args)
    }

    pub fn grows(&self) -> bool {
        self.effect == Effect::Grows
    }

    /// Whether clients can name it. The others serve commands of the Redis front end.
    pub fn is_public(&self) -> bool {
        !matches!(self.op, Op::Exec | Op::Watch | Op::Usage | Op::Resize)
    }
}

pub(crate) fn check_arity(name: &str, arity: i8, args: usize) -> Result<(), Refusal> {
    let (words, wanted) = (args + 1, usize::from(arity.unsigned_abs()));
    if words == wanted || (arity < 0 && words > wanted) {
        Ok(())
    } else {
        Err(Refusal::arity(name))
    }
}

macro_rules! commands {
    ($($op:ident $name:literal $arity:literal $effect:ident $keys:ident $reply:ident $run:path;)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Op { $($op,)* }

        pub(crate) static TABLE: &[Spec] = &[$(Spec {
            op: Op::$op,
            name: $name,
            arity: $arity,
            effect: Effect::$effect,
            keys: $keys,
            reply_bytes: $reply,
            run: $run,
        },)*];

        pub(crate) fn find(name: &[u8]) -> Option<&'static Spec> {
            let op = match Keyword::new(name).as_str() {
                $($name => Op::$op,)*
                _ => return None,
            };
            TABLE.get(op as usize).filter(|spec| spec.is_public())
        }
    };
}

commands! {
    Get          "get"           2 Reads  KEY      VALUE strings::get;
    Set          "set"          -3 Grows  KEY      SHORT strings::set;
    SetNx        "setnx"         3 Grows  KEY      SHORT strings::setnx;
    SetEx        "setex"         4 Grows  KEY      SHORT strings::setex;
    PSetEx       "psetex"        4 Grows  KEY      SHORT strings::psetex;
    GetSet       "getset"        3 Grows  KEY      VALUE strings::getset;
    GetDel       "getdel"        2 Writes KEY      VALUE strings::getdel;
    GetEx        "getex"        -2 Writes KEY      VALUE strings::getex;
    MGet         "mget"         -2 Reads  KEYS     MANY  strings::mget;
    MSet         "mset"         -3 Grows  PAIRS    SHORT strings::mset;
    MSetNx       "msetnx"       -3 Grows  PAIRS    SHORT strings::msetnx;
    Append       "append"        3 Grows  KEY      SHORT strings::append;
    StrLen       "strlen"        2 Reads  KEY      SHORT strings::strlen;
    GetRange     "getrange"      4 Reads  KEY      VALUE strings::getrange;
    SubStr       "substr"        4 Reads  KEY      VALUE strings::getrange;
    SetRange     "setrange"      4 Grows  KEY      SHORT strings::setrange;
    DelEx        "delex"        -2 Writes KEY      SHORT strings::delex;
    Incr         "incr"          2 Grows  KEY      SHORT numbers::incr;
    Decr         "decr"          2 Grows  KEY      SHORT numbers::decr;
    IncrBy       "incrby"        3 Grows  KEY      SHORT numbers::incrby;
    DecrBy       "decrby"        3 Grows  KEY      SHORT numbers::decrby;
    IncrByFloat  "incrbyfloat"   3 Grows  KEY      SHORT numbers::incrbyfloat;
    Del          "del"          -2 Writes KEYS     SHORT keys::del;
    Unlink       "unlink"       -2 Writes KEYS     SHORT keys::del;
    Exists       "exists"       -2 Reads  KEYS     SHORT keys::exists;
    Touch        "touch"        -2 Reads  KEYS     SHORT keys::exists;
    Type         "type"          2 Reads  KEY      SHORT keys::kind;
    Rename       "rename"        3 Writes TWO_KEYS SHORT keys::rename;
    RenameNx     "renamenx"      3 Writes TWO_KEYS SHORT keys::renamenx;
    DbSize       "dbsize"        1 Reads  NO_KEY   SHORT keys::dbsize;
    FlushDb      "flushdb"      -1 Writes NO_KEY   SHORT keys::flush;
    FlushAll     "flushall"     -1 Writes NO_KEY   SHORT keys::flush;
    Keys         "keys"          2 Reads  NO_KEY   MANY  scan::keys;
    Scan         "scan"         -2 Reads  NO_KEY   MANY  scan::scan;
    Expire       "expire"       -3 Writes KEY      SHORT expiry::expire;
    PExpire      "pexpire"      -3 Writes KEY      SHORT expiry::pexpire;
    ExpireAt     "expireat"     -3 Writes KEY      SHORT expiry::expireat;
    PExpireAt    "pexpireat"    -3 Writes KEY      SHORT expiry::pexpireat;
    Ttl          "ttl"           2 Reads  KEY      SHORT expiry::ttl;
    PTtl         "pttl"          2 Reads  KEY      SHORT expiry::pttl;
    ExpireTime   "expiretime"    2 Reads  KEY      SHORT expiry::expiretime;
    PExpireTime  "pexpiretime"   2 Reads  KEY      SHORT expiry::pexpiretime;
    Persist      "persist"       2 Writes KEY      SHORT expiry::persist;
    HSet         "hset"         -4 Grows  KEY      SHORT hashes::hset;
    HMSet        "hmset"        -4 Grows  KEY      SHORT hashes::hmset;
    HSetNx       "hsetnx"        4 Grows  KEY      SHORT hashes::hsetnx;
    HGet         "hget"          3 Reads  KEY      VALUE hashes::hget;
    HMGet        "hmget"        -3 Reads  KEY      MANY  hashes::hmget;
    HGetAll      "hgetall"       2 Reads  KEY      MANY  hashes::hgetall;
    HKeys        "hkeys"         2 Reads  KEY      MANY  hashes::hkeys;
    HVals        "hvals"         2 Reads  KEY      MANY  hashes::hvals;
    HDel         "hdel"         -3 Writes KEY      SHORT hashes::hdel;
    HExists      "hexists"       3 Reads  KEY      SHORT hashes::hexists;
    HLen         "hlen"          2 Reads  KEY      SHORT hashes::hlen;
    HStrLen      "hstrlen"       3 Reads  KEY      SHORT hashes::hstrlen;
    HRandField   "hrandfield"   -2 Reads  KEY      MANY  hashes::hrandfield;
    HIncrBy      "hincrby"       4 Grows  KEY      SHORT numbers::hincrby;
    HIncrByFloat "hincrbyfloat"  4 Grows  KEY      SHORT numbers::hincrbyfloat;
    HScan        "hscan"        -3 Reads  KEY      MANY  scan::hscan;
    Time         "time"          1 Reads  NO_KEY   SHORT server::time;
    Watch        "watch"        -2 Reads  KEYS     VALUE server::watch;
    Exec         "exec"         -2 Writes NO_KEY   MANY  server::exec;
    Usage        "usage"         1 Reads  NO_KEY   SHORT server::usage;
    Resize       "resize"        2 Writes NO_KEY   SHORT server::resize;
}
