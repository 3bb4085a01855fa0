//! What replication needs of scripts: one result everywhere, within a budget, and no way out.
//! `testdata/scripts.txt` has the replies that Redis gives.

use std::thread;

use rand::{Rng, SeedableRng, seq::IndexedRandom};
use rand_chacha::ChaCha8Rng;
use smr_core::{Context, StateMachine, Timestamp};

use crate::store::{Command, Reply, Store};

const TOO_LONG: &str = "ERR script would hold up the cluster for too long, and changed nothing";
const TOO_LARGE: &str =
    "ERR script exceeds maximum allowed memory (67108864 bytes), and changed nothing";

fn call(store: &mut Store, words: &[&str]) -> Reply {
    let context = Context::new(Default::default(), Default::default(), Timestamp(1));
    store.apply(Command::new(words).unwrap(), &context)
}

fn show(reply: &Reply) -> String {
    match reply {
        Reply::Bulk(bytes) => String::from_utf8_lossy(bytes).into(),
        Reply::Error(refusal) => refusal.to_string(),
        other => format!("{other:?}"),
    }
}

/// On a quarter of the stack that a replica has for its state machine.
fn eval(script: &str) -> String {
    thread::scope(|scope| {
        let run = || show(&call(&mut Store::default(), &["EVAL", script, "0"]));
        let thread = thread::Builder::new()
            .stack_size(2 << 20)
            .spawn_scoped(scope, run);
        thread.unwrap().join().unwrap()
    })
}

#[test]
fn nothing_depends_on_an_address() {
    let script = "local t, out = {}, {} \
                  for i = 1, 50 do t[{}] = i t[function() end] = -i end \
                  for k, v in pairs(t) do out[#out + 1] = tostring(k) .. v end \
                  return table.concat(out) .. math.random(1e9) .. collectgarbage('count')";
    let first = eval(script);
    assert!(
        first.contains("table: 0x") && first.contains("function: 0x"),
        "{first}"
    );
    let _ballast = vec![vec![0u8; 100]; 1000];
    assert_eq!(eval(script), first);
}

/// Each would take from seconds to for ever if its work were not charged.
const ENDLESS: &[&str] = &[
    "while true do end",
    "while true do pcall(function() while true do end end) end",
    "local function f() while true do xpcall(f, f) end end f()",
    "while true do string.rep('', 2^31 - 1) end",
    "local s = ('x'):rep(2^21) while true do s:upper() end",
    "return (('a'):rep(5000)):find(('a*'):rep(50) .. 'b')",
    "return (('a'):rep(40)):find(('a?'):rep(40) .. ('a'):rep(40))",
    "return (('a'):rep(2^20)):find(('a'):rep(2^19) .. 'b', 1, true)",
    "return (('('):rep(2^20)):find('%b()')",
    "local a, b = ('x'):rep(2^21), ('x'):rep(2^21 + 1) while a < b do end",
    "local a, b = ('\\0'):rep(2^21), ('\\0'):rep(2^21 + 1) while a < b do end",
    "local s = ('x'):rep(2^21) while true do local t = s .. 'y' end",
    "local s = ('0'):rep(2^21) while true do local n = s + 1 end",
    "while true do local s = 1e308 / 3 .. '' end",
    "while true do string.format('%.99f', 1e308) end",
    "return setmetatable({}, {__concat = function() while true do end end}) .. 'x'",
    "return setmetatable({}, {__index = function() while true do end end}).x",
    // Keys with one hash, in a table and among the interned strings.
    "local t = {} for i = 1, 2^17 do t[2^52 + i * 2^32 - i] = 1 end",
    "local pad = ('x'):rep(4000) for i = 1e5, 2e5 do local s = pad .. i .. 'x' end",
    // Each new key makes the engine rebuild the table.
    "local t = {} for i = 1, 2^15 do t[i + .5] = 1 end for i = 1, 1e9 do t[i + .5] = nil t[i + 2^15 + .5] = 1 end",
    "local t = {} for i = 1, 2^16 do t[i] = 1 end for i = 1, 1e9 do t[-i] = 1 t[-i] = nil end",
    "local t = {} for i = 1, 2^16 do t[i] = 1 end for i = 1, 2^16 do t[i] = nil end while true do next(t) end",
    "local t = {} for i = 1, 2^15 do t[i] = i end while true do table.insert(t, 1, table.remove(t, 1)) end",
    "local t = {} for i = 1, 2^15 do t[i] = i end while true do table.sort(t) end",
    "table.insert({}, -2^31, 1)",
    "local function f(...) return f(...) end f(unpack({}, 1, 7000))",
    "local s = ('a = a + 1 '):rep(2^13) while true do loadstring(s) end",
    "loadstring('while a do ' .. ('if a then break end '):rep(2^15) .. 'end')",
    "local t = {} for i = 1, 40 do t = {t, t} end return cjson.encode(t)",
    "local t = {} for i = 1, 15 do t = {t, t, t, t, t, t} end return cmsgpack.pack(t)",
    "local t = {} for i = 1, 40 do t = {t, t} end return t",
    "local s = ('x'):rep(2^20) while true do redis.sha1hex(s) end",
    "local s = ('x'):rep(2^20) while true do redis.pcall('set', 'k', s) end",
    "redis.call('set', ('a'):rep(2^17), 1) while true do redis.pcall('keys', '*' .. ('a'):rep(2^16) .. 'b') end",
];

#[test]
fn every_script_ends_within_its_budget() {
    for script in ENDLESS {
        let started = std::time::Instant::now();
        let reply = eval(script);
        // For setting the charges: each should take about as long as the first.
        println!("{:>8.1?} {script}", started.elapsed());
        assert!(
            [TOO_LONG, TOO_LARGE].contains(&&*reply),
            "{script}: {reply}"
        );
    }
}

#[test]
fn memory_is_refused_before_it_is_taken() {
    for script in [
        "return #string.rep('x', 2^26)",
        "return #string.rep(('x'):rep(2^20), 2^31 - 1)",
        "return pcall(string.rep, 'x', 2^30)",
        "local s = ('x'):rep(2^24) return #(s .. s .. s .. s .. s .. s)",
        "local s = 'x' while true do s = s .. s end",
        "local s = ('x'):rep(2^20) return #('x'):rep(99):gsub('x', {x = s})",
    ] {
        assert_eq!(eval(script), TOO_LARGE, "{script}");
    }
    assert_eq!(eval("return #string.rep('', 2^31 - 1)"), "Integer(0)");
}

#[test]
fn nothing_overflows_the_stack() {
    let nested = |open: &str, middle: &str, close: &str, depth| {
        format!(
            "local a return {}{middle}{}",
            open.repeat(depth),
            close.repeat(depth)
        )
    };
    let sources = |depth| {
        [
            nested("(", "1", ")", depth),
            nested("{", "", "}", depth),
            nested("function() return ", "1", " end", depth),
            nested("not ", "1", "", depth),
            nested("", "a", " + a", depth),
            nested("", "a", " .. a", depth),
            nested("", "a", " and a", depth),
            nested("", "a", ".b", depth),
            nested("", "a", "()", depth),
            nested("", "a", "''", depth),
            nested("", "a", "[1]:b{}", depth),
            nested(
                "(",
                "a",
                &format!("{})", " + a".repeat(100)),
                depth.min(150),
            ),
        ]
    };
    for script in sources(20_000) {
        assert!(
            eval(&script).contains("too many syntax levels"),
            "{}",
            &script[..60]
        );
    }
    // These are around the limits. Any reply will do.
    for script in [60, 95, 190, 245].into_iter().flat_map(sources) {
        eval(&script);
    }
    let deepest = "local function down(n, f) if n == 0 then return f() end \
                   return (('x'):gsub('x', function() return down(n - 1, f) end)) end";
    for (script, error) in [
        (
            "return (('a'):rep(300000)):find(('a?'):rep(300000))",
            "pattern too complex",
        ),
        (
            "local function f() return 1 + f() end return f()",
            "stack overflow",
        ),
        (
            "local function f() assert(pcall(f)) end f()",
            "stack overflow",
        ),
        (
            "local function f() table.sort({1, 2}, f) end f()",
            "stack overflow",
        ),
        (
            "local t = setmetatable({}, {__concat = function(a, b) return a .. b end}) return t .. t",
            "stack overflow",
        ),
        (
            "local t = {} t[1] = t return cjson.encode(t)",
            "excessive nesting",
        ),
        ("return cjson.decode(('['):rep(1e5))", "too many nested"),
        (
            "return cmsgpack.unpack(('\\145'):rep(1e5))",
            "nested too deeply",
        ),
        (
            "return assert(loadstring('return ' .. ('('):rep(240)))",
            "too many syntax levels",
        ),
    ] {
        for calls in [0, 190] {
            let reply = eval(&format!(
                "{deepest} return down({calls}, function() {script} end)"
            ));
            assert!(reply.contains(error), "{script}: {reply}");
        }
    }
    assert!(eval("local t = {} t[1] = t return t").contains("depth"));
}

#[test]
fn there_is_no_way_out() {
    for name in
        "os io debug package require dofile loadfile print newproxy getfenv setfenv".split(' ')
    {
        assert!(
            eval(&format!("return {name}")).contains("nonexistent global"),
            "{name}"
        );
    }
    assert!(
        eval("return loadstring(string.dump(function() end))()")
            .contains("attempt to call field 'dump'")
    );
    let proto = rilua::compiler::compile(b"return 7", "x").unwrap();
    let bytecode = rilua::vm::dump::dump(&proto, None, false);
    let escaped: String = bytecode.iter().map(|byte| format!("\\{byte}")).collect();
    let reply = eval(&format!("return select(2, loadstring('{escaped}'))"));
    assert!(reply.contains("unexpected symbol"), "{reply}");
}

/// The platform's `pow` would give other digits for some of these.
#[test]
fn powers_are_the_same_on_every_platform() {
    for exponent in (1..400).map(|n| f64::from(n) / 7.0) {
        let script = format!(
            "-- ^\r\nlocal s, x = [[\n^]], 3 return string.format('%.17g %.17g', 3^-({exponent}), x ^ -{exponent})"
        );
        let power = crate::decimal::general(libm::pow(3.0, -exponent), 17);
        assert_eq!(eval(&script), format!("{power} {power}"));
    }
}

#[test]
fn a_script_over_its_budget_changes_nothing_and_one_that_fails_keeps_its_writes() {
    let mut store = Store::default();
    call(&mut store, &["RPUSH", "l", "a", "b"]);
    let snapshot = |store: &Store| smr_core::codec::encode(store).unwrap();
    let (before, writes) = (
        snapshot(&store),
        "redis.call('lpop', 'l') redis.call('set', 'k', 1)",
    );
    for end in [
        "while true do end",
        "return ('x'):rep(2^27)",
        "return ('x'):rep(2^23)",
    ] {
        let reply = call(&mut store, &["EVAL", &format!("{writes} {end}"), "0"]);
        assert!(
            matches!(reply, Reply::Error(_)) && snapshot(&store) == before,
            "{end}"
        );
    }
    call(&mut store, &["EVAL", &format!("{writes} error('no')"), "0"]);
    assert_eq!(call(&mut store, &["LLEN", "l"]), Reply::Integer(1));
}

#[test]
fn a_transaction_has_one_budget_for_all_its_scripts() {
    let script = Command::new(["EVAL", "for i = 1, 2e5 do end return 1", "0"]).unwrap();
    let context = Context::new(Default::default(), Default::default(), Timestamp(1));
    let all = Command::transaction(vec![script; 100]);
    let Reply::Array(replies) = Store::default().apply(all, &context) else {
        panic!("it did not run");
    };
    assert!(replies[0] == Reply::Integer(1) && matches!(replies[99], Reply::Error(_)));
}

#[test]
fn a_full_store_stops_a_script_at_its_first_write_only() {
    let mut store = Store::with_capacity(1);
    let sets = "redis.call('set', 'a', 1) return redis.call('set', 'b', 1)";
    assert_eq!(call(&mut store, &["EVAL", sets, "0"]), Reply::Ok);
    for (first_line, wanted) in [
        ("", "OOM"),
        ("#!lua", "OOM"),
        ("#!lua flags=allow-oom", "Ok"),
    ] {
        let reply = show(&call(
            &mut store,
            &["EVAL", &format!("{first_line}\n{sets}"), "0"],
        ));
        assert!(reply.starts_with(wanted), "{first_line}: {reply}");
    }
}

#[test]
fn scripts_that_came_by_eval_make_room_and_loaded_ones_stay() {
    let mut store = Store::default();
    let text = |n: usize| format!("return {n} --{}", "x".repeat(1_000_000));
    let loaded = show(&call(&mut store, &["SCRIPT", "LOAD", &text(0)]));
    for n in 1..20 {
        assert_eq!(call(&mut store, &["EVAL", &text(n), "0"]), Reply::count(n));
    }
    assert_eq!(store.scripts.len(), 16);
    assert_eq!(
        call(&mut store, &["EVALSHA", &loaded, "0"]),
        Reply::Integer(0)
    );
    let replies: Vec<_> = (20..36)
        .map(|n| show(&call(&mut store, &["SCRIPT", "LOAD", &text(n)])))
        .collect();
    assert!(replies[14].len() == 40 && replies[15].contains("use SCRIPT FLUSH"));
    assert_eq!(
        call(&mut store, &["EVAL", &text(99), "0"]),
        Reply::Integer(99)
    );
}

/// Working scripts with some of their words replaced by others. `scripts/fuzz.sh` goes further.
#[test]
fn no_mangled_script_makes_it_panic() {
    let transcript = include_str!("../../../testdata/scripts.txt").lines();
    let scripts = transcript.filter_map(|line| line.strip_prefix("EVAL \"")?.split_once("\" "));
    let words = |(script, _): (&'static str, _)| {
        script.split_inclusive([' ', '(', ',', '.', '{']).collect()
    };
    let scripts: Vec<Vec<&str>> = scripts.map(words).collect();
    let extremes = [
        "0/0,", "-1/0,", "2^63,", "-2^31,", "2^31,", "nil,", "{},", "'',", "'%',", "...,", "-1,",
    ];
    let (all, mut rng) = (scripts.concat(), ChaCha8Rng::seed_from_u64(1));
    let laps = 5000;
    let ran = (0..laps).filter(|_| {
        let mut script = scripts.choose(&mut rng).unwrap().clone();
        for _ in 0..rng.random_range(1..3) {
            let (at, pool) = (
                rng.random_range(0..script.len()),
                [&all[..], &extremes][rng.random_range(0..2)],
            );
            script[at] = pool.choose(&mut rng).unwrap();
        }
        let reply = call(
            &mut Store::default(),
            &["EVAL", &script.concat(), "1", "k", "[1]"],
        );
        !show(&reply).contains("Error compiling")
    });
    assert!(ran.count() > laps / 10);
}
