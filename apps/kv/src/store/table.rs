//! The store's commands. A command's place in the table is its number in the log,
//! so new ones go at the end. `dispatch` names the function that runs each.

use super::{
    args::Keyword,
    limits::{MAX_REPLY_BYTES, MAX_VALUE_BYTES},
    reply::Refusal,
};

/// The rules by which commands apply. A log replays under the version that wrote it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    /// Strings and hashes, in one database.
    V0,
    V1,
}

impl Version {
    pub fn table(self) -> &'static [Spec] {
        match self {
            Version::V0 => &TABLE[..=Op::Resize as usize],
            Version::V1 => TABLE,
        }
    }
}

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
/// All but the timeout.
const WAITED: KeyRange = [1, -2, 1];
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
}

impl Spec {
    pub fn check_arity(&self, args: usize) -> Result<(), Refusal> {
        check_arity(self.name, self.arity, args)
    }

    pub fn grows(&self) -> bool {
        self.effect == Effect::Grows
    }

    /// Whether it can be answered outside the log. Some reads roll the dice or leave a mark, some
    /// give another reply each millisecond, and `Usage` must show that the cluster commits.
    pub fn is_query(&self) -> bool {
        use Op::*;
        self.effect == Effect::Reads
            && !matches!(self.op, HRandField | SRandMember | ZRandMember | RandomKey)
            && !matches!(self.op, Watch | EvalRo | EvalShaRo | Publish | Fence)
            && !matches!(self.op, Time | PTtl | Usage)
    }

    /// Whether clients can name it. The others serve commands of the Redis front end.
    pub fn is_public(&self) -> bool {
        !matches!(
            self.op,
            Op::Exec | Op::Watch | Op::Usage | Op::Resize | Op::Fence | Op::Configure
        )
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
    ($($op:ident $name:literal $arity:literal $effect:ident $keys:ident $reply:ident;)*) => {
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Op { $($op,)* }

        pub(crate) static TABLE: &[Spec] = &[$(Spec {
            op: Op::$op,
            name: $name,
            arity: $arity,
            effect: Effect::$effect,
            keys: $keys,
            reply_bytes: $reply,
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
    Get          "get"           2 Reads  KEY      VALUE;
    Set          "set"          -3 Grows  KEY      SHORT;
    SetNx        "setnx"         3 Grows  KEY      SHORT;
    SetEx        "setex"         4 Grows  KEY      SHORT;
    PSetEx       "psetex"        4 Grows  KEY      SHORT;
    GetSet       "getset"        3 Grows  KEY      VALUE;
    GetDel       "getdel"        2 Writes KEY      VALUE;
    GetEx        "getex"        -2 Writes KEY      VALUE;
    MGet         "mget"         -2 Reads  KEYS     MANY;
    MSet         "mset"         -3 Grows  PAIRS    SHORT;
    MSetNx       "msetnx"       -3 Grows  PAIRS    SHORT;
    Append       "append"        3 Grows  KEY      SHORT;
    StrLen       "strlen"        2 Reads  KEY      SHORT;
    GetRange     "getrange"      4 Reads  KEY      VALUE;
    SubStr       "substr"        4 Reads  KEY      VALUE;
    SetRange     "setrange"      4 Grows  KEY      SHORT;
    DelEx        "delex"        -2 Writes KEY      SHORT;
    Incr         "incr"          2 Grows  KEY      SHORT;
    Decr         "decr"          2 Grows  KEY      SHORT;
    IncrBy       "incrby"        3 Grows  KEY      SHORT;
    DecrBy       "decrby"        3 Grows  KEY      SHORT;
    IncrByFloat  "incrbyfloat"   3 Grows  KEY      SHORT;
    Del          "del"          -2 Writes KEYS     SHORT;
    Unlink       "unlink"       -2 Writes KEYS     SHORT;
    Exists       "exists"       -2 Reads  KEYS     SHORT;
    Touch        "touch"        -2 Reads  KEYS     SHORT;
    Type         "type"          2 Reads  KEY      SHORT;
    Rename       "rename"        3 Writes TWO_KEYS SHORT;
    RenameNx     "renamenx"      3 Writes TWO_KEYS SHORT;
    DbSize       "dbsize"        1 Reads  NO_KEY   SHORT;
    FlushDb      "flushdb"      -1 Writes NO_KEY   SHORT;
    FlushAll     "flushall"     -1 Writes NO_KEY   SHORT;
    Keys         "keys"          2 Reads  NO_KEY   MANY;
    Scan         "scan"         -2 Reads  NO_KEY   MANY;
    Expire       "expire"       -3 Writes KEY      SHORT;
    PExpire      "pexpire"      -3 Writes KEY      SHORT;
    ExpireAt     "expireat"     -3 Writes KEY      SHORT;
    PExpireAt    "pexpireat"    -3 Writes KEY      SHORT;
    Ttl          "ttl"           2 Reads  KEY      SHORT;
    PTtl         "pttl"          2 Reads  KEY      SHORT;
    ExpireTime   "expiretime"    2 Reads  KEY      SHORT;
    PExpireTime  "pexpiretime"   2 Reads  KEY      SHORT;
    Persist      "persist"       2 Writes KEY      SHORT;
    HSet         "hset"         -4 Grows  KEY      SHORT;
    HMSet        "hmset"        -4 Grows  KEY      SHORT;
    HSetNx       "hsetnx"        4 Grows  KEY      SHORT;
    HGet         "hget"          3 Reads  KEY      VALUE;
    HMGet        "hmget"        -3 Reads  KEY      MANY;
    HGetAll      "hgetall"       2 Reads  KEY      MANY;
    HKeys        "hkeys"         2 Reads  KEY      MANY;
    HVals        "hvals"         2 Reads  KEY      MANY;
    HDel         "hdel"         -3 Writes KEY      SHORT;
    HExists      "hexists"       3 Reads  KEY      SHORT;
    HLen         "hlen"          2 Reads  KEY      SHORT;
    HStrLen      "hstrlen"       3 Reads  KEY      SHORT;
    HRandField   "hrandfield"   -2 Reads  KEY      MANY;
    HIncrBy      "hincrby"       4 Grows  KEY      SHORT;
    HIncrByFloat "hincrbyfloat"  4 Grows  KEY      SHORT;
    HScan        "hscan"        -3 Reads  KEY      MANY;
    Time         "time"          1 Reads  NO_KEY   SHORT;
    Watch        "watch"        -2 Reads  KEYS     VALUE;
    Exec         "exec"         -2 Writes NO_KEY   MANY;
    Usage        "usage"         1 Reads  NO_KEY   SHORT;
    Resize       "resize"        2 Writes NO_KEY   SHORT;

    // Version 1
    Move             "move"              3 Writes KEY      SHORT;
    Copy             "copy"             -3 Grows  TWO_KEYS SHORT;
    SwapDb           "swapdb"            3 Writes NO_KEY   SHORT;
    RandomKey        "randomkey"         1 Reads  NO_KEY   VALUE;
    LPush            "lpush"            -3 Grows  KEY      SHORT;
    RPush            "rpush"            -3 Grows  KEY      SHORT;
    LPushX           "lpushx"           -3 Grows  KEY      SHORT;
    RPushX           "rpushx"           -3 Grows  KEY      SHORT;
    LPop             "lpop"             -2 Writes KEY      MANY;
    RPop             "rpop"             -2 Writes KEY      MANY;
    LMPop            "lmpop"            -4 Writes NO_KEY   MANY;
    LMove            "lmove"             5 Grows  TWO_KEYS VALUE;
    RPopLPush        "rpoplpush"         3 Grows  TWO_KEYS VALUE;
    BLPop            "blpop"            -3 Writes WAITED   MANY;
    BRPop            "brpop"            -3 Writes WAITED   MANY;
    BLMPop           "blmpop"           -5 Writes NO_KEY   MANY;
    BLMove           "blmove"            6 Grows  TWO_KEYS VALUE;
    BRPopLPush       "brpoplpush"        4 Grows  TWO_KEYS VALUE;
    LLen             "llen"              2 Reads  KEY      SHORT;
    LIndex           "lindex"            3 Reads  KEY      VALUE;
    LRange           "lrange"            4 Reads  KEY      MANY;
    LPos             "lpos"             -3 Reads  KEY      MANY;
    LSet             "lset"              4 Grows  KEY      SHORT;
    LInsert          "linsert"           5 Grows  KEY      SHORT;
    LRem             "lrem"              4 Writes KEY      SHORT;
    LTrim            "ltrim"             4 Writes KEY      SHORT;
    SAdd             "sadd"             -3 Grows  KEY      SHORT;
    SRem             "srem"             -3 Writes KEY      SHORT;
    SMove            "smove"             4 Writes TWO_KEYS SHORT;
    SPop             "spop"             -2 Writes KEY      MANY;
    SCard            "scard"             2 Reads  KEY      SHORT;
    SIsMember        "sismember"         3 Reads  KEY      SHORT;
    SMIsMember       "smismember"       -3 Reads  KEY      MANY;
    SMembers         "smembers"          2 Reads  KEY      MANY;
    SRandMember      "srandmember"      -2 Reads  KEY      MANY;
    SScan            "sscan"            -3 Reads  KEY      MANY;
    SUnion           "sunion"           -2 Reads  KEYS     MANY;
    SInter           "sinter"           -2 Reads  KEYS     MANY;
    SDiff            "sdiff"            -2 Reads  KEYS     MANY;
    SInterCard       "sintercard"       -3 Reads  NO_KEY   SHORT;
    SUnionStore      "sunionstore"      -3 Grows  KEYS     SHORT;
    SInterStore      "sinterstore"      -3 Grows  KEYS     SHORT;
    SDiffStore       "sdiffstore"       -3 Grows  KEYS     SHORT;
    ZAdd             "zadd"             -4 Grows  KEY      SHORT;
    ZIncrBy          "zincrby"           4 Grows  KEY      SHORT;
    ZRem             "zrem"             -3 Writes KEY      SHORT;
    ZCard            "zcard"             2 Reads  KEY      SHORT;
    ZScore           "zscore"            3 Reads  KEY      SHORT;
    ZMScore          "zmscore"          -3 Reads  KEY      MANY;
    ZRank            "zrank"             3 Reads  KEY      SHORT;
    ZRevRank         "zrevrank"          3 Reads  KEY      SHORT;
    ZRandMember      "zrandmember"      -2 Reads  KEY      MANY;
    ZScan            "zscan"            -3 Reads  KEY      MANY;
    ZCount           "zcount"            4 Reads  KEY      SHORT;
    ZLexCount        "zlexcount"         4 Reads  KEY      SHORT;
    ZRange           "zrange"           -4 Reads  KEY      MANY;
    ZRevRange        "zrevrange"        -4 Reads  KEY      MANY;
    ZRangeByScore    "zrangebyscore"    -4 Reads  KEY      MANY;
    ZRevRangeByScore "zrevrangebyscore" -4 Reads  KEY      MANY;
    ZRangeByLex      "zrangebylex"      -4 Reads  KEY      MANY;
    ZRevRangeByLex   "zrevrangebylex"   -4 Reads  KEY      MANY;
    ZRangeStore      "zrangestore"      -5 Grows  TWO_KEYS SHORT;
    ZRemRangeByRank  "zremrangebyrank"   4 Writes KEY      SHORT;
    ZRemRangeByScore "zremrangebyscore"  4 Writes KEY      SHORT;
    ZRemRangeByLex   "zremrangebylex"    4 Writes KEY      SHORT;
    ZPopMin          "zpopmin"          -2 Writes KEY      MANY;
    ZPopMax          "zpopmax"          -2 Writes KEY      MANY;
    ZMPop            "zmpop"            -4 Writes NO_KEY   MANY;
    BZPopMin         "bzpopmin"         -3 Writes WAITED   MANY;
    BZPopMax         "bzpopmax"         -3 Writes WAITED   MANY;
    BZMPop           "bzmpop"           -5 Writes NO_KEY   MANY;
    ZUnion           "zunion"           -3 Reads  NO_KEY   MANY;
    ZInter           "zinter"           -3 Reads  NO_KEY   MANY;
    ZDiff            "zdiff"            -3 Reads  NO_KEY   MANY;
    ZInterCard       "zintercard"       -3 Reads  NO_KEY   SHORT;
    ZUnionStore      "zunionstore"      -4 Grows  KEY      SHORT;
    ZInterStore      "zinterstore"      -4 Grows  KEY      SHORT;
    ZDiffStore       "zdiffstore"       -4 Grows  KEY      SHORT;
    Eval             "eval"             -3 Writes NO_KEY   MANY;
    EvalSha          "evalsha"          -3 Writes NO_KEY   MANY;
    EvalRo           "eval_ro"          -3 Reads  NO_KEY   MANY;
    EvalShaRo        "evalsha_ro"       -3 Reads  NO_KEY   MANY;
    Script           "script"           -2 Writes NO_KEY   VALUE;
    Publish          "publish"           3 Reads  NO_KEY   SHORT;
    Fence            "fence"             2 Reads  NO_KEY   SHORT;
    Configure        "configure"        -2 Writes NO_KEY   SHORT;
}
