//! Reads a config file and lays the `DSTORE_*` variables over it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use serde_json::Value;

use super::Config;
use super::error::{ConfigError, TextError};

const MAX_FILE_BYTES: u64 = 1 << 20;
const PREFIX: &str = "DSTORE_";
/// Read by the command line, not by the config.
const OTHER_VARIABLES: [&str; 3] = ["DSTORE_ADDR", "DSTORE_CONFIG", "DSTORE_LOG"];

/// The defaults, under the file, under the variables. A variable for which `overridden` holds is
/// not even read: a flag has replaced it. Also returns warnings.
pub fn load(
    file: Option<&Path>,
    variables: impl Iterator<Item = (String, String)>,
    overridden: impl Fn(&str) -> bool,
) -> Result<(Config, Vec<String>), ConfigError> {
    let mut warnings = Vec::new();
    let mut config = file.map_or_else(|| Ok(Config::default()), read_file)?;
    let variables: BTreeMap<_, _> =
        variables.filter(|(name, text)| name.starts_with(PREFIX) && !text.is_empty()).collect();
    // Either form of a password replaces both.
    let has = |key: &str| {
        ["", "_FILE"].iter().any(|end| variables.contains_key(&format!("{PREFIX}{key}{end}")))
    };
    if has("PASSWORD") {
        (config.password, config.password_file) = (None, None);
    }
    if has("ADMIN_PASSWORD") {
        (config.admin_password, config.admin_password_file) = (None, None);
    }
    for (name, text) in variables {
        let key = name[PREFIX.len()..].to_lowercase();
        if OTHER_VARIABLES.contains(&name.as_str()) || overridden(&key) {
            continue;
        }
        match with_variable(&config, &key, &text) {
            Some(result) => {
                config = result.map_err(|error| ConfigError::Variable { name, error })?
            }
            // Only a warning: Kubernetes sets such variables for a service named `dstore`.
            None => {
                warnings.push(format!("ignoring the variable {name:?}, which names no setting"))
            }
        }
    }
    Ok((config, warnings))
}

fn read_file(path: &Path) -> Result<Config, ConfigError> {
    let name = format!("the config {}", path.display());
    parse(&read_bytes(path, &name)?).map_err(|error| ConfigError::Malformed { name, error })
}

/// A small text file, which errors call `name`.
pub fn read_text(path: &Path, name: &str) -> Result<String, ConfigError> {
    decode(&read_bytes(path, name)?)
        .map_err(|error| ConfigError::Malformed { name: name.into(), error })
}

fn read_bytes(path: &Path, name: &str) -> Result<Vec<u8>, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| ConfigError::Unreadable { name: name.into(), error })?;
    match bytes.len() as u64 {
        ..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(ConfigError::FileTooLarge { name: name.into() }),
    }
}

fn parse(bytes: &[u8]) -> Result<Config, TextError> {
    let text = decode(bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    toml::from_str(&text).map_err(|error| {
        let line = line_of(text.as_bytes(), error.span().map_or(0, |span| span.start));
        let source = text.lines().nth(line - 1).unwrap_or("");
        let (excerpt, look_alike) = (quote(source), look_alike(source));
        TextError::Toml { line, excerpt, error: Box::new(error), look_alike }
    })
}

/// What text from a web page or a word processor may have in place of a space or a quote.
fn look_alike(line: &str) -> Option<&'static str> {
    let outside_strings = line.split(['"', '\'']).step_by(2).flat_map(str::chars);
    outside_strings.take_while(|&c| c != '#').find_map(|c| match c {
        '\u{2018}'..='\u{201f}' => Some("curly quotes"),
        '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => Some("an invisible character"),
        _ => (c.is_whitespace() && !c.is_ascii()).then_some("a space that is not a plain one"),
    })
}

/// The start of a line, unless it is no setting or may have a password, even under a mistyped key.
fn quote(line: &str) -> String {
    let lower = line.to_lowercase();
    if !line.contains(['=', '['])
        || ["pas", "pw", "secret", "auth"].iter().any(|w| lower.contains(w))
    {
        return String::new();
    }
    let start: String = line.trim().chars().take(60).collect();
    format!(" ({})", start.escape_debug().to_string().replace("\\\"", "\""))
}

/// UTF-8, or the UTF-16 that a byte-order mark announces.
fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16(&units).map_err(|_| 0)
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => str::from_utf8(bytes).map(String::from).map_err(|error| error.valid_up_to()),
    };
    text.and_then(|text| if text.contains('\0') { Err(0) } else { Ok(text) })
        .map(|text| text.trim_start_matches('\u{feff}').to_owned())
        .map_err(|at| TextError::Encoding { line: line_of(bytes, at) })
}

fn line_of(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

/// `config` with `key` (`port`, `limits_max_key`) set to `text`; `None` if there is no such key.
fn with_variable(config: &Config, key: &str, text: &str) -> Option<serde_json::Result<Config>> {
    let mut tree = serde_json::to_value(config).ok()?;
    let in_section = key.split_once('_').map(|(section, key)| format!("/{section}/{key}"));
    let path = [Some(format!("/{key}")), in_section]
        .into_iter()
        .flatten()
        .find(|path| tree.pointer(path).is_some_and(|value| !value.is_object()))?;
    let readings = if tree.pointer(&path)?.is_array() {
        vec![text.split(',').collect()]
    } else {
        // A variable has no type, so `7` may be a number or a name.
        let scalar =
            serde_json::from_str(text).ok().filter(|v: &Value| v.is_number() || v.is_boolean());
        scalar.into_iter().chain([text.into()]).collect()
    };
    let mut first_error = None;
    for reading in readings {
        *tree.pointer_mut(&path)? = reading;
        match Config::deserialize(&tree) {
            Ok(config) => return Some(Ok(config)),
            Err(error) => first_error.get_or_insert(error),
        };
    }
    first_error.map(Err)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::config::Size;

    fn with(variables: &[(&str, &str)]) -> Result<Config, ConfigError> {
        let variables = variables.iter().map(|&(name, text)| (name.to_owned(), text.to_owned()));
        load(None, variables, |key| key == "bind").map(|(config, _)| config)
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
            let mut config = read_file(&file.unwrap().path()).unwrap();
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
            ("DSTORE_BIND", "replaced by a flag"),
        ])
        .unwrap();
        assert_eq!((config.name.as_deref(), config.brick_port), (Some("7"), Some(9000)));
        assert_eq!((config.brick.put_workers, config.peers.len()), (4, 2));
        assert_eq!(config.client.timeout, Duration::from_millis(250));
        assert_eq!(config.limits.max_value, Size(1 << 20));
        assert!(with(&[("DSTORE_PORT", "70000")]).unwrap_err().to_string().contains("DSTORE_PORT"));
    }
}
