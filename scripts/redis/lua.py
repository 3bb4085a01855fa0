#!/usr/bin/env python3
"""Compares the replies of smr and a real Redis to seeded random Lua: lua.py SMR REDIS [COUNT]."""

# Each form is one line, however long.
# ruff: noqa: E501

import random
import re
import sys

from differential import Connection

# `$x` in a form stands for a random member of pool x.
POOLS = {
    "n": "0 1 2 3 -1 -2 5 7 0.5 -1.5 0.1 255 256 1e3 1e15 123456789.125 2^31 -2^31 2^53 1e-5 1e100 '10' '0x1f' ' 2 '",
    "i": "0 1 2 3 -1 -2 -3 5 8 100 -100 nil '2' 1.7",
    "s": r"""'' 'a' 'abc' 'hello\32world' 'a,b,,c' 'x=1;y=22' '(a(b)c)' 'A\0b\255' '12.5e1' 'aaa' '"q"\n\r/\\' 42""",
    "p": r"""'' 'a' '.' '%a+' '%d+' '(%w+)=(%w+)' '^a' 'c$' '[^,]*' '[a-c]' '%b()' '%f[%w]%w+' '(a)(b)?' '()' 'a-b'
        '(.)%1' '%s*' '[%]]' '[]]' '[a-]' '%' '[a' '(a' 'a)' '%2' '%z' '%u%L' '.-' 'l*' '%p' '^' '$' 'a?a?aa' '%f'""",
    "r": r"""'' '-' '%0%0' '<%1>' '%2' '%%' {a='A',abc=1} string.upper function(a,b)return(b)end
        function()return{}end true""",
    "f": """'%d' '%5d|' '%-5d|' '%05d' '%+d' '%.3d' '%x' '%#X' '%o' '%e' '%.2E' '%f' '%.0f' '%10.3f' '%g' '%#g' '%.17g'
        '%.3g' '%G' '%s' '%5s' '%-5s|' '%.2s' '%q' '%%' '%y' '%100d' '%i' '%u' '%08.2f' '%+.1e'""",
    "t": """{} {1,2,3} {'b','a','c'} {3,1,2,1.5} {a=1} {1,nil,3} {{1},{x={}}} {true,false} {[1]=1,[3]=3} {[20]=1}
        {err='E\\32x'} {ok='fine'} {double=0.1} {map={a=1}} {set={a=true}} {big_number='123'} {1,'a',{2}}
        {verbatim_string={format='md',string='x'}} {a=1,b=2,c=3,name='x',id=7}""",
    "j": r"""'1' '[]' '{}' '[1,2.5,-3e2,"a",null,true]' '{"a":{"b":[1]}}' '"\\u00e9\\ud83d\\ude00\\n"' '[1,]' '{"a"}'
        '{1:2}' '"\\x"' '"\\ud800"' 'nul' '' '1\0322' '"a' '-' '0x10' '1e400' '[01]' '+1' 'Infinity' '{"a":1,}'""",
    "c": "'b' 'B' '>h' '<H' 'i' '>I3' 'l' 'd' '>f' 's' 'c2' 'bc0' '!4bi' 'bxh' 'z' 'i33' '!3b' 'c0'",
    "o": "+ - * / % .. < <= == ~= and or",
    "m": "abs ceil floor sqrt modf frexp deg rad",
    "b": "band bor bxor lshift rshift arshift rol ror tohex",
    "v": "$n $n $s $s $t nil true false cjson.null",
}
FORMS = r"""
return $v
redis.setresp(3) return $v
return {$v, $v, $v}
return show(($n) $o ($n))
local a, b = $v, $v return show(a $o b)
local a = $s return show(a .. $n .. a, #tostring(a), -tonumber($n))
return show(2 ^ $i, (-2) ^ -3, 10 ^ 15)
return show(tonumber($v), tonumber($s, 16), tonumber('-ff', 16), tonumber('z', 36), type($v))
return show(tonumber($s, $i))
return show(select($i, 'a', 'b', 'c'), select('#', $v, nil))
return show(unpack($t, $i, $i))
local fine, why = pcall(error, $v) return show(fine, why)
return show(pcall(function() error($s, $i) end))
return show(xpcall(function() return $v + 1 end, function(e) return 'got ' .. e end))
return show(assert($v, $s))
error($s)
error({err='MINE x'})
return undefined
defined = $v
string.len = $v
return rawset(_G, 'x', $v)
return show(loadstring('return ' .. string.gsub($s, '%z.*', '')))
return show(loadstring('return 1 + ...')($n))
local t = setmetatable({}, {__index = $t, __concat = function(a, b) return 7 end}) return show(t[1], 1 .. t .. 2)
local t = setmetatable({}, {__call = function(_, a) return a end, __metatable = 1}) return show(t($v), getmetatable(t))
local out = {} for k, v in pairs($t) do out[#out + 1] = show(k, v) end return out
local out = {} for k, v in ipairs($t) do out[k] = show(v) end return out
local out = {} for i = $i, $i, 3 do out[#out + 1] = i end return out
local function f(...) return select('#', ...), ... end return show(f($v, $v))
return show(string.sub($s, $i, $i), string.byte($s, $i, $i))
return show(string.rep($s, $i), string.upper($s), string.reverse($s), string.len($s))
return show(string.char($i, $i))
return show(string.find($s, $p, $i))
return show(string.find($s, $s, $i, true))
return show(string.match($s, $p, $i))
return show(string.gsub($s, $p, $r))
return show(string.gsub($s, $p, $r, $i))
local out = {} for a, b in string.gmatch($s, $p) do out[#out + 1] = show(a, b) end return out
return string.format($f, $n)
return string.format($f .. $f, $v, $s)
return show(table.concat($t, $s, $i, $i))
local t = $t table.insert(t, $v) table.insert(t, 1, $n) return show(table.remove(t, $i), table.maxn(t), t)
local t = $t table.sort(t) return t
local t = {} for i = 1, 30 do t[i] = {i * 7 % 5, i} end table.sort(t, function(a, b) return a[1] < b[1] end) return t
return show(math.$m($n))
return show(math.max($n, $n), math.min($n, $v), math.fmod($n, $n), math.ldexp($n, $i))
math.randomseed($i) return show(math.random(), math.random(100), math.random($i, $i))
return show(bit.$b($n, $i), bit.bnot($n), bit.tobit($n), bit.bswap($n))
return cjson.encode($v)
return cjson.encode({$v, {k = $v}})
return show(cjson.decode($j))
return cmsgpack.pack($v, $v)
return show(cmsgpack.unpack(cmsgpack.pack($v, $v)))
return show(cmsgpack.unpack_one(cmsgpack.pack($v, $v), $i))
return show(cmsgpack.unpack_limit($s, $i, $i))
return struct.pack($c, $n, $s)
return show(struct.unpack($c, '\2\255\1\0bcdefghi', ($i or 1) % 9))
return struct.size($c)
return {redis.sha1hex($s), redis.status_reply($v), redis.error_reply($v)}
return redis.call('echo', $v)
return show(redis.pcall('lindex', 'lua', $v), redis.pcall('set', 'lua', 1, $v).err, redis.call('del', 'lua'))
return show(pcall(redis.call, $v))
return redis.log($i, $s)
return show(KEYS, ARGV, redis.REDIS_VERSION_NUM, _VERSION)
return 1 + + $s
"""
# Writes out any values, with tables in the order of their keys.
SHOW = """local function show(...)
  local out = {}
  for i = 1, select('#', ...) do
    local v = select(i, ...)
    if type(v) == 'table' then
      local parts = {}
      for k, item in pairs(v) do parts[#parts + 1] = show(k, item) end
      table.sort(parts)
      out[i] = '{' .. table.concat(parts, ';') .. '}'
    elseif type(v) == 'number' then
      out[i] = v ~= v and 'nan' or string.format('%.17g', v)
    else
      out[i] = type(v) == 'function' and 'function' or type(v) .. ':' .. tostring(v)
    end
  end
  return table.concat(out, ',')
end
"""


def fill(form: str, rng: random.Random) -> str:
    def member(match: re.Match) -> str:
        chosen = rng.choice(re.findall(r"' 2 '|\S+", POOLS[match[1]]))
        return fill(chosen, rng) if match[1] == "v" else chosen

    return re.sub(r"\$([a-z])", member, form)


def readable(reply: tuple) -> tuple:
    """An error or a status is text at smr, so bytes that are not UTF-8 are replaced."""
    kind, value = reply
    if isinstance(value, list):
        return kind, [readable(item) for item in value]
    return (kind, value.decode(errors="replace")) if kind in "+-" else reply


def main() -> int:
    sides = [Connection(int(port)) for port in sys.argv[1:3]]
    count = int(sys.argv[3]) if len(sys.argv) > 3 else 5000
    rng, forms, differences = random.Random(1), FORMS.strip().splitlines(), 0
    for step in range(count):
        if step % 500 == 0:
            for side in sides:
                side.call([b"hello", b"3" if step % 1000 else b"2"])
        script = fill(rng.choice(forms), rng)
        words = [b"eval", (SHOW + script).encode(), b"1", b"key", b"argument"]
        ours, theirs = (readable(side.call(words)) for side in sides)
        if ours != theirs:
            differences += 1
            print(f"{script}\n  smr:   {ours}\n  Redis: {theirs}", file=sys.stderr)
    print(f"{count - differences} of {count} scripts agree")
    return int(differences > 0)


if __name__ == "__main__":
    sys.exit(main())
