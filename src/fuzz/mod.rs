//! What the fuzzer in `fuzz/` runs: each of our parsers on any bytes, none of which may cause a panic.

mod files;
mod sockets;
mod values;

/// One or a few parsers.
pub struct Target {
    /// As `fuzz/run` takes it.
    pub name: &'static str,
    /// Panics if the input shows a bug.
    pub check: fn(&[u8]),
    /// Inputs to start from.
    pub samples: &'static [&'static [u8]],
}

macro_rules! fixture {
    ($path:literal) => {
        include_bytes!(concat!("../../tests/fixtures/", $path))
    };
}

/// All of them.
pub const TARGETS: &[Target] = &[
    Target {
        name: "resp",
        check: sockets::resp,
        samples: &[b"*2\r\n$3\r\nGET\r\n$1\r\nk\r\nSET k \"v\"\r\n"],
    },
    Target {
        name: "bridge",
        check: sockets::bridge,
        samples: &[b"\x07\x81\xa1d\x92\x94\x01\x00\x90\x00\x81\xa1v\x92\x00\xc4\x01k"],
    },
    Target {
        name: "replies",
        check: sockets::replies,
        samples: &[b"+OK\r\n:1\r\n*2\r\n$1\r\na\r\n$-1\r\n-ERR x\r\n", b"rediss://u:p%40@[::1]:7/2"],
    },
    Target {
        name: "replication",
        check: sockets::replication,
        samples: &[
            b"+OK\r\n+OK\r\n\n+FULLRESYNC id 7\r\n$3\r\nabc",
            b"+OK\r\n-ERR\r\n+FULLRESYNC id 7\r\n$EOF:0123456789012345678901234567890123456789\r\n\
              a0123456789012345678901234567890123456789",
            b"SELECT 1\nMULTI\nSET k v PXAT 5\nCOPY k l DB 2\nHPEXPIREAT h 9 FIELDS 1 f\nFLUSHDB\n\
              HSETEX h PXAT 3 FIELDS 1 f v\nRENAME h g\nMOVE g 3\nHDEL g f\nEXEC\nDEL k\n",
        ],
    },
    Target {
        name: "dump",
        check: files::dump_file,
        samples: &[
            fixture!("redis-7.0.rdb"),
            fixture!("imports/redis-8.8/dump.rdb"),
            fixture!("imports/valkey-9.1/dump.rdb"),
        ],
    },
    Target {
        name: "payload",
        check: files::payload,
        samples: &[
            b"\x00\xc3\x05\x09\x00a\xc0\x00",
            b"\x01\x02\x01a\xc0\x07",
            b"\x05\x01\x01a\0\0\0\0\0\0\xf0\x3f",
            b"\x0b\x0a\x02\0\0\0\x01\0\0\0\x07\0",
            b"\x10\x0c\x0c\0\0\0\x02\0\x81f\x02\x01\x01\xff",
            b"\x18\0\0\0\0\x01\0\0\0\x02\x01\x01f\x01v\0\x01g\x01w",
            b"\x13\x01\x10\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x01\x1d\x1d\0\0\0\x0a\0\x01\x01\0\x01\x01\x01\
              \x81f\x02\0\x01\x02\x01\0\x01\0\x01\x81v\x02\x04\x01\xff\x01\x01\x01\x01\x01\0\0\x01\x01\x01g\
              \x01\x01\x01\x01\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x01\x05\0\0\0\0\0\0\0\x01\x01\x01c\
              \x05\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x01",
        ],
    },
    Target {
        name: "backup",
        check: files::backup,
        samples: &[fixture!("v2/backup"), b"\0\x03\0\0\0\0\0\0\0\0\0\0\0\x01k\0\0\0\x03\0\x01a"],
    },
    Target {
        name: "steward_log",
        check: files::steward_log,
        samples: &[b"\0\0\0\0\0\0\0\x01................entry id\0\0\0\x01\x01\x93\x92\0\0\x90\x90"],
    },
    Target {
        name: "config",
        check: files::config,
        samples: &[include_bytes!("../../config/node.toml"), include_bytes!("../../config/paper.toml")],
    },
    Target {
        name: "storage",
        check: crate::storage::parse_stored,
        samples: &[b"\x09\0\x01k\x01\x01\x02\x03\x01v", &[0; 64]],
    },
    Target {
        name: "commands",
        check: values::commands,
        samples: &[
            b"SET k 1 EX 5\nINCRBYFLOAT k 1e3\nBITFIELD k OVERFLOW SAT INCRBY i5 #2 9\nBITPOS k 1 0 -1 BIT\n\
              SETRANGE k 9 x\nLCS k k IDX\nPFADD p a\nPFMERGE q p\nBITOP XOR x k p",
            b"RPUSH l 1 2 3\nLPOS l 2 RANK -1 COUNT 0\nSORT l BY w_* GET #->f LIMIT 0 2 STORE s\nLTRIM l 1 -1\n\
              SADD t 1 b\nSSCAN t 0 MATCH [a-c]*\nSINTERCARD 1 t LIMIT 1\nHSET h f 1\nHEXPIRE h 9 GT FIELDS 1 f",
            b"ZADD z GT CH 1 a inf b\nZRANGE z (1 +inf BYSCORE REV LIMIT 0 1\nZUNIONSTORE u 1 z WEIGHTS 2\n\
              ZRANGEBYLEX z [a +\nGEOADD g 13 38 a\nGEOSEARCH g FROMLONLAT 13 38 BYBOX 9 9 km ASC WITHDIST",
            b"XADD s MAXLEN ~ 5 1-* f v\nXGROUP CREATE s g 0 ENTRIESREAD 1\nXREADGROUP GROUP g c STREAMS s >\n\
              XAUTOCLAIM s g d 0 0\nXCLAIM s g c 0 1-0 FORCE\nXPENDING s g IDLE 0 - + 9\nXSETID s 5 ENTRIESADDED 7",
        ],
    },
    Target {
        name: "stored_value",
        check: values::stored_value,
        samples: &[b"\x01HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80\x7f\xff", b"\x02\0\0\0\x01f\0\0\0\x01v", b"\x03\0\0\x01a"],
    },
    Target {
        name: "scripts",
        check: values::scripts,
        samples: &[
            br#"{"a":[1e3,"\u00e9",null]}"#,
            b"\x92\x81\xa1a\xcb\0\0\0\0\0\0\0\x01\xd1\x01\x02",
            b">!4Hc0sd\t\0\x01ab\0........",
            b"^(%a+)%b()%f[%w][^a-z]-%1$\tab(c)dab",
            b"#!lua flags=no-writes\nreturn {map={a=1}}",
        ],
    },
];

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime.expect("a runtime").block_on(work)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_checks_hold_for_mangled_samples() {
        let mut random = fastrand::Rng::with_seed(1);
        for super::Target { check, samples, .. } in super::TARGETS {
            for sample in samples.iter().cycle().take(500) {
                let mut bytes = sample.to_vec();
                bytes[random.usize(..sample.len())] = random.u8(..);
                check(&bytes);
            }
        }
    }
}
