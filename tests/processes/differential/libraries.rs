//! Lua's libraries and `redis.setresp`, with seeded arguments of all kinds.

use crate::support::Sandbox;

/// Each is given to a function that shows all its results. `N` is a number, `V` any value, `F` a format of
/// `struct`, `J` a JSON text, `M` a msgpack text and `C` a setting of `cjson`.
const CALLS: &str = "bit.tobit(N)|bit.bnot(N)|bit.bswap(N)|bit.band(N,N,N)|bit.bor(N,N)|bit.bxor(N,V)|bit.band()|\
    bit.lshift(N,N)|bit.rshift(N,N)|bit.arshift(N,N)|bit.rol(N,N)|bit.ror(N,N)|bit.tohex(N)|bit.tohex(N,-3)|bit.tohex(N,20)|\
    struct.size(F)|struct.pack(F,7,-300,70000.5)|struct.pack(F,'12','345','6')|struct.pack(F,V,V,V)|\
    struct.unpack(F,'\\2ab\\0\\200cd\\0\\3\\1\\255efghijklmnopq\\0')|struct.unpack(F,'\\1a\\0',2)|struct.unpack('b','a',N)|\
    cmsgpack.pack(V)|cmsgpack.pack(N,V)|cmsgpack.pack()|cmsgpack.unpack(cmsgpack.pack(V,N))|cmsgpack.unpack(M)|\
    cmsgpack.unpack(M)|cmsgpack.unpack_one(M)|cmsgpack.unpack_one(M,1)|cmsgpack.unpack_limit(M,2,1)|cmsgpack.unpack_limit(M,0,9)|\
    json.encode(V)|json.encode(V)|json.encode(N)|json.encode()|json.decode(J)|json.decode(J)|json.decode(J)|json.decode(J)|json.C|\
    (function() json.C return json.encode({V,N}) end)()|(function() json.C return json.decode(J) end)()";
const NUMBERS: &str = "0|1|-1|7|31|33|127|128|-32|-33|-129|255|65536|-40000|2^31|-2^31|2^32+5|2^40|-2^40|2^53|0.5|1.5|-2.5|0.1|1e100|'12'";
const VALUES: &str = "nil|true|false|''|'text'|'\\0\\200\"/\\n\\127'|('x'):rep(40)|('x'):rep(300)|{}|{1,2,3}|{a=1}|{{1},{b={}}}|\
    {[2]=1}|{[20]=1}|{1,nil,3}|{[0.5]=1}|{[true]=1}|cjson.null|type|1/0|-1/0|3.25|{{{{{{{{{{{{{{{{{{1}}}}}}}}}}}}}}}}}}";
const FORMATS: &str = "<|>|!|!2|!3| |b|B|h|H|i|I|i3|I3|i8|i40|l|L|T|f|d|x|c|c0|c2|c9|s|q";
const JSON: &str = "[|[|]|]|{\"k\":|}|,|,|:| |1|-2.5e3|01|0x1F|1e|+1|-|.5|inf|true|false|null|nul|\"a\"|\"\\n\\/\\u00e9\"|\
    \"\\ud83d\\ude00\"|\"\\ud83d\"|\"\\q\"|\"open|[1,[2,{\"a\":[]}]]|{}";
const MSGPACK: &str = "\\1|\\255|\\192|\\194|\\161a|\\146|\\129\\161k|\\204\\200|\\208\\200|\\205\\1|\\209\\255\\1|\\196\\1a|\\217\\2ab|\
    \\202\\63\\192\\0\\0|\\207\\0\\0\\1\\0\\0\\0\\0\\0|\\220\\0\\1|\\221\\0\\0\\0\\2";
const SETTINGS: &str = "encode_sparse_array(true)|encode_sparse_array(false,0)|encode_sparse_array(nil,1,1)|encode_max_depth(2)|\
    decode_max_depth(1)|decode_max_depth(0)|encode_number_precision(3)|encode_number_precision(15)|encode_keep_buffer('off')|\
    encode_invalid_numbers(true)|encode_invalid_numbers('null')|encode_invalid_numbers('x')|decode_invalid_numbers(false)|\
    encode_max_depth()|encode_max_depth(1,2)";

/// Writes values in printable text, with the keys of tables in order.
const SHOW: &str = r#"local json = cjson.new()
local function show(...) local all = {} for i = 1, select('#', ...) do local v = select(i, ...)
  if type(v) == 'table' then local pairs_ = {} for k, item in pairs(v) do pairs_[#pairs_ + 1] = show(k, item) end
    table.sort(pairs_) v = '{' .. table.concat(pairs_, ';') .. '}'
  elseif type(v) == 'string' then v = '"' .. table.concat({v:byte(1, -1)}, ' ')
  elseif type(v) == 'number' then v = v ~= v and 'nan' or string.format('%.17g', v)
  elseif type(v) == 'userdata' then v = 'null' end
  all[i] = tostring(v) end return table.concat(all, ',') end
"#;

const WITH_RESP3: [&str; 10] = [
    "return redis.call('hgetall', KEYS[1])",
    "return show(redis.call('hgetall', KEYS[1]))",
    "return show(redis.call('hget', KEYS[1], 'none'), redis.call('hmget', KEYS[1], 'none', 'f'))",
    "return show(redis.call('hrandfield', KEYS[1], 1, 'withvalues'))",
    "return {true, false, 1}",
    "redis.setresp(2) return {true, false, redis.call('hgetall', KEYS[1])}",
    "redis.setresp(4)",
    "redis.setresp()",
    "return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM, redis.REPL_ALL, redis.REPL_AOF, redis.set_repl(redis.REPL_ALL)}",
    "return {redis.acl_check_cmd('set', 'a', 'b'), redis.breakpoint(), cjson._NAME}",
];

fn draw(random: &mut fastrand::Rng, choices: &str, most: usize) -> String {
    let choices: Vec<_> = choices.split('|').collect();
    (0..random.usize(1..=most)).map(|_| *random.choice(&choices).unwrap()).collect()
}

#[test]
#[ignore = "SKIPPED: needs redis-server 7.0; .ci/run runs it"]
fn lua_libraries_give_the_results_and_the_errors_of_redis() {
    let sandbox = Sandbox::new();
    let _servers = (sandbox.start("up"), sandbox.redis_server(5, "--appendonly no"));
    let (mut servers, mut random) =
        ([0, 5].map(|node| sandbox.redis(node)), fastrand::Rng::with_seed(1));
    servers.iter_mut().for_each(|server| server.expect("HSET k f v => :1"));
    let mut scripts: Vec<_> = WITH_RESP3.map(|body| format!("redis.setresp(3) {body}")).into();
    scripts.extend((0..6000).map(|_| {
        let call = draw(&mut random, CALLS, 1);
        let fill = |letter| match letter {
            'N' => draw(&mut random, NUMBERS, 1),
            'V' => draw(&mut random, VALUES, 1),
            'C' => draw(&mut random, SETTINGS, 1),
            'F' => format!("'{}'", draw(&mut random, FORMATS, 4)),
            'J' => format!("[==[ {} ]==]", draw(&mut random, JSON, 4)),
            'M' => format!("'{}'", draw(&mut random, MSGPACK, 4)),
            other => other.into(),
        };
        format!("return show({})", call.chars().map(fill).collect::<String>())
    }));
    let mut differences = Vec::new();
    for (protocol, count) in [("2", scripts.len()), ("3", WITH_RESP3.len())] {
        servers.iter_mut().for_each(|server| drop(server.call(&["HELLO", protocol])));
        for script in &scripts[..count] {
            let [ours, theirs] = servers
                .each_mut()
                .map(|server| server.call(&["EVAL", &format!("{SHOW}{script}"), "1", "k"]));
            differences.extend(
                (ours != theirs).then(|| format!("{script}\n  DStore {ours}\n  Redis  {theirs}")),
            );
        }
    }
    assert!(
        differences.is_empty(),
        "{} differ:\n{}",
        differences.len(),
        differences[..differences.len().min(25)].join("\n")
    );
}
