//! The parsers of what users send in commands and scripts, and of what is stored of it.

use std::time::Duration;

use bytes::Bytes;

use crate::config::{Limits, Size};
use crate::protocol::{Kind, Record, Version};
use crate::resp::{COMMANDS, keys_of, run_command, run_script};
use crate::types::store::Store;

const MAX_VALUE_BYTES: usize = 1 << 10;
/// Each of the libraries that parse is given the two arguments.
const LIBRARIES: &str = "local a, b = ARGV[1], ARGV[2] or '' \
    local is_json, json = pcall(cjson.decode, a) pcall(cjson.encode, json) \
    local is_packed, packed = pcall(cmsgpack.unpack, a) pcall(cmsgpack.pack, packed) \
    pcall(struct.unpack, a, b) pcall(struct.pack, a, 1, b, 2.5) pcall(struct.size, a) \
    pcall(string.find, b, a) pcall(string.gsub, b, a, a) pcall(bit.tobit, a) \
    pcall(function() for _ in string.gmatch(b, a) do end end) \
    return is_json and json or packed";
/// Between them, they use every part of a value of any kind.
const READS: &str = "DUMP k|PFCOUNT k|PFADD k a|HGETALL k|HTTL k FIELDS 1 f|HSET k f v|LRANGE k 0 -1|\
    LPOP k|LINSERT k BEFORE a b|SMEMBERS k|SPOP k|ZRANGE k 0 -1 WITHSCORES|ZADD k 1 a|ZPOPMIN k|\
    XINFO STREAM k FULL|XREADGROUP GROUP g c STREAMS k >|XADD k * f v|XTRIM k MAXLEN 0|TTL k|RENAME k l";

fn split(bytes: &[u8], at: u8) -> impl Iterator<Item = Bytes> {
    bytes.split(move |&byte| byte == at).map(Bytes::copy_from_slice)
}

/// One command on each line. A name of one byte stands for a command by its number.
pub fn commands(bytes: &[u8]) {
    let mut store = Store::new(MAX_VALUE_BYTES);
    for line in split(bytes, b'\n') {
        let mut words: Vec<_> = split(&line, b' ').collect();
        if let [number] = words[0][..] {
            words[0] = COMMANDS[usize::from(number) % COMMANDS.len()].name.into();
        }
        keys_of(&words);
        let reply = run_command(&mut store, words, false).map(|(reply, _)| format!("{reply:?}"));
        assert!(
            !reply.is_some_and(|it| it.starts_with("Error(\"UNAVAILABLE")),
            "it has damaged a key"
        );
    }
}

/// A record of the kind in the first byte, with the rest for its value.
pub fn stored_value(bytes: &[u8]) {
    let Some((Ok(kind), value)) =
        bytes.split_first().map(|(&kind, it)| (Kind::try_from(kind % 9), it))
    else {
        return;
    };
    let (version, value) = (Version { time: 1, ..Version::ZERO }, Bytes::copy_from_slice(value));
    let mut store = Store::new(MAX_VALUE_BYTES);
    store.records.insert(Store::key("k"), Record { version, kind, expires_at_ms: None, value });
    for line in split(READS.as_bytes(), b'|') {
        run_command(&mut store, split(&line, b' ').collect(), false);
    }
}

/// Two arguments for the libraries, with a tab between them; and a script's first line.
pub fn scripts(bytes: &[u8]) {
    let (script_time, script_memory) = (Duration::from_millis(200), Size(8 << 20));
    let limits = Limits { script_time, script_memory, ..Limits::default() };
    let _ = run_script(LIBRARIES.into(), split(bytes, b'\t').take(2).collect(), &limits);
    if bytes.starts_with(b"#!") {
        let _ = run_script(Bytes::copy_from_slice(bytes), Vec::new(), &limits);
    }
}
