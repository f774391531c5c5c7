//! Reads a config file and lays the `DSTORE_*` variables over it.

use std::path::Path;

use super::Config;
use super::error::ConfigError;
use super::memory::{self, FOLLOWERS, Follower};
use super::text::{parse_toml, read_bytes};
use super::variables::{self, Variables};

/// The defaults, under the file, under the variables. A variable for which `overridden` holds is
/// not even read: a flag has replaced it.
pub fn load(
    file: Option<&Path>,
    variables: &Variables,
    overridden: impl Fn(&str) -> bool,
) -> Result<Config, ConfigError> {
    let (mut config, in_file) = file.map(read_file).transpose()?.unwrap_or_default();
    // Either form of a password replaces both.
    if variables.has("password") || variables.has("password_file") {
        (config.password, config.password_file) = (None, None);
    }
    if variables.has("admin_password") || variables.has("admin_password_file") {
        (config.admin_password, config.admin_password_file) = (None, None);
    }
    for (key, name, text) in variables.iter().filter(|(key, ..)| !overridden(key)) {
        if let Some(changed) = variables::apply(&config, key, text) {
            config = changed.map_err(|error| ConfigError::Variable { name: name.into(), error })?;
        }
    }
    config.unset_sizes = FOLLOWERS.map(|Follower { section, key, .. }| {
        in_file.get(section).and_then(|table| table.get(key)).is_none()
            && !variables.has(&format!("{section}_{key}"))
    });
    config.fit_to(config.memory.unwrap_or_else(memory::available));
    Ok(config)
}

fn read_file(path: &Path) -> Result<(Config, toml::Table), ConfigError> {
    let name = format!("the config {}", path.display());
    parse_toml(&read_bytes(path, &name)?).map_err(|error| ConfigError::Malformed { name, error })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::Value;

    use super::*;
    use crate::config::Size;
    use crate::config::error::TextError;

    fn with(variables: &[(&str, &str)]) -> Result<Config, ConfigError> {
        let variables = variables.iter().map(|&(name, text)| (name.to_owned(), text.to_owned()));
        load(None, &Variables::new(variables), |key| key == "zone")
    }

    fn parse(bytes: &[u8]) -> Result<Config, TextError> {
        parse_toml(bytes).map(|(config, _)| config)
    }

    /// Uncomments the lines that show a setting.
    fn uncommented(text: &str) -> String {
        let setting = |line: &'_ str| match line.strip_prefix('#') {
            Some(rest) if !rest.is_empty() && !rest.starts_with(' ') => format!("{rest}\n"),
            _ => format!("{line}\n"),
        };
        text.lines().map(setting).collect()
    }

    #[test]
    fn the_reference_config_shows_every_key_and_its_true_default() {
        let text = uncommented(include_str!("../../config/dstore.toml"));
        let shown: Value = toml::from_str(&text).unwrap();
        let parsed = serde_json::to_value(parse(text.as_bytes()).unwrap()).unwrap();
        fn compare(defaults: &Value, shown: &Value, parsed: &Value) {
            for (key, default) in defaults.as_object().unwrap() {
                assert!(shown.get(key).is_some(), "{key} is not documented");
                match default {
                    Value::Object(_) => compare(default, &shown[key], &parsed[key]),
                    Value::Null | Value::Array(_) => {}
                    _ => assert_eq!(default, &parsed[key], "{key}"),
                }
            }
        }
        compare(&serde_json::to_value(Config::default()).unwrap(), &shown, &parsed);
    }

    #[test]
    fn every_shipped_config_is_valid() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap();
        let checked = files.map(|file| {
            let mut config = read_file(&file.unwrap().path()).unwrap().0;
            config.password =
                config.password_file.take().map(|_| crate::protocol::Secret::new("x"));
            config.check().unwrap();
        });
        assert!(checked.count() >= 3);
    }

    #[test]
    fn byte_order_marks_and_line_endings_make_no_difference() {
        let text = "# café\nport = 7000\n[limits]\nmax_key = \"1KiB\"\n";
        let expected = parse(text.as_bytes()).unwrap();
        assert_eq!((expected.port, expected.limits.max_key), (7000, Size(1024)));
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let variants = [
            windows.clone().into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ];
        for bytes in variants {
            assert_eq!(parse(&bytes).as_ref(), Ok(&expected));
        }
        assert!(
            parse(b"port = 1\n# caf\xe9").unwrap_err().to_string().starts_with("line 2: not UTF-8")
        );
    }

    #[test]
    fn a_mistyped_key_is_named_with_its_line_and_the_right_ones() {
        let error = parse(b"port = 1\n[brick]\nput_wokers = 2\n").unwrap_err().to_string();
        assert!(error.starts_with("line 3") && error.contains("put_wokers"), "{error}");
        assert!(error.contains("`put_workers`") && !error.contains('\n'), "{error}");
    }

    #[test]
    fn a_pasted_character_that_looks_right_is_named() {
        for (line, what) in [
            ("password\u{a0}= \"x\"", "not a plain one"),
            ("name = \u{201c}x\u{201d}", "curly quotes"),
            ("```toml", "Markdown"),
            ("port =\u{200b} 1", "invisible"),
        ] {
            let error = parse(line.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(what), "{error}");
        }
        let error = parse("port = '\u{a0}' # \u{201c}".as_bytes()).unwrap_err().to_string();
        assert!(!error.contains("retype"), "{error}");
    }

    #[test]
    fn no_error_quotes_a_password() {
        for line in ["password = 7654321", "password = 7654321x", "pasword = '7654321'", "x7654321"]
        {
            let error = parse(line.as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with("line 1") && !error.contains("7654321"), "{error}");
        }
        let config = with(&[("DSTORE_PASSWORD", "007e1")]).unwrap();
        assert!(!format!("{config:?}").contains("007"));
        assert_eq!(config.password.unwrap().first(), "007e1");
    }

    #[test]
    fn variables_set_keys_of_every_type() {
        let config = with(&[
            ("DSTORE_NAME", "7"),
            ("DSTORE_BRICK_PORT", "9000"),
            ("DSTORE_BRICK_PUT_WORKERS", "4"),
            ("DSTORE_PEERS", "a:1, b:2"),
            ("DSTORE_CLIENT_TIMEOUT", "250ms"),
            ("DSTORE_LIMITS_MAX_VALUE", "1MiB"),
            ("DSTORE_SERVICE_HOST", "ignored"),
            ("DSTORE_ZONE", "replaced by a flag"),
        ])
        .unwrap();
        assert_eq!((config.name.as_deref(), config.brick_port), (Some("7"), Some(9000)));
        assert_eq!((config.brick.put_workers, config.peers.len()), (4, 2));
        assert_eq!(config.client.timeout, Duration::from_millis(250));
        assert_eq!((config.limits.max_value, config.zone), (Size(1 << 20), None));
        assert!(with(&[("DSTORE_PORT", "70000")]).unwrap_err().to_string().contains("DSTORE_PORT"));
    }

    #[test]
    fn a_file_and_a_variable_take_the_spellings_that_people_use() {
        for (key, spellings, proper) in [
            ("insecure", &["1", "True", "yes", "ON"][..], "true"),
            ("insecure", &["0", "False", "no", "off"], "false"),
            ("recovery.allow_faults", &["1", "Yes"], "true"),
            ("limits.strict_transactions", &["TRUE"], "true"),
            ("bind", &["localhost", "127.0.0.1"], "'127.0.0.1'"),
            ("bind", &["::1"], "'::1'"),
            ("port", &["7000"], "7000"),
            ("peers", &["a:1,b:2,", ",a:1,,b:2"], "['a:1', 'b:2']"),
            ("http_hosts", &["a,b,"], "['a', 'b']"),
            ("recovery.restart_command", &["ssh,,a,"], "['ssh', '', 'a']"),
            ("recovery.quarantine", &["5m", "5Min"], "'300s'"),
            ("limits.max_key", &["1KiB"], "1024"),
        ] {
            let expected = parse(format!("{key} = {proper}").as_bytes()).unwrap();
            let variable = format!("DSTORE_{}", key.replace('.', "_").to_uppercase());
            for word in spellings {
                for line in [format!("{key} = {word} # note"), format!("{key}=\"{word}\"")] {
                    assert_eq!(parse(line.as_bytes()).as_ref(), Ok(&expected), "{line}");
                }
                let found = with(&[(&variable, word), ("DSTORE_MEMORY", "4GiB")]).unwrap();
                let found = Config { memory: None, unset_sizes: Default::default(), ..found };
                assert_eq!(found, expected, "{variable}={word}");
            }
        }
    }

    #[test]
    fn what_may_mean_two_things_is_refused_with_its_line() {
        for (line, cause) in [
            ("recovery.quarantine = 4M", "minutes or months"),
            ("recovery.rejuvenate_after = '4M'", "minutes or months"),
            ("client.timeout = 3", "with its unit"),
            ("insecure = maybe", "neither true nor false"),
            ("insecure = 2", "neither true nor false"),
            ("bind = db-1", "an IP address"),
            ("port = 70000", "70000"),
            ("name = db#1", "quoted"),
            ("password = word", "quoted"),
        ] {
            let error = parse(format!("zone = a\n{line}").as_bytes()).unwrap_err().to_string();
            assert!(error.starts_with("line 2") && error.contains(cause), "{error}");
        }
    }

    #[test]
    fn sizes_follow_the_memory_unless_they_are_set() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "memory = '1GiB'\n[brick]\nblock_cache = '32MiB'").unwrap();
        let set = [("DSTORE_LIMITS_MAX_OUTPUT".to_owned(), "256MiB".to_owned())];
        let config = load(Some(file.path()), &Variables::new(set.into_iter()), |_| false).unwrap();
        let mib = |Config { brick, limits, .. }: &Config| {
            [brick.block_cache, limits.max_output, brick.value_cache, limits.max_buffered]
                .map(|size| size.0 >> 20)
        };
        assert_eq!(mib(&config), [32, 256, 32, 256]);
        assert_eq!(mib(&config.shared_by(4)), [32, 256, 8, 64]);
        let (large, usual) = (with(&[("DSTORE_MEMORY", "64GiB")]).unwrap(), Config::default());
        assert_eq!((large.brick, large.limits), (usual.brick, usual.limits));
    }

    #[test]
    fn any_budget_leaves_room_for_the_largest_value() {
        for (memory, value) in [("32MiB", "16MiB"), ("512MiB", "128MiB"), ("1TiB", "1")] {
            let config = with(&[("DSTORE_MEMORY", memory), ("DSTORE_LIMITS_MAX_VALUE", value)]);
            config.unwrap().shared_by(512).check().unwrap();
        }
        let error = with(&[("DSTORE_MEMORY", "512")]).unwrap().check().unwrap_err();
        assert_eq!(error.to_string(), "memory is 512 bytes; use 32MiB to 1TiB");
    }
}
