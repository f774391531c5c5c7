//! Runs the target that `PARSER` names, and first writes its samples to the directory `CORPUS`.

#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use dstore::fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let wanted = env::var("PARSER").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == wanted).unwrap_or_else(|| {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        std::process::exit(i32::from(!wanted.is_empty()))
    })
});

fn write_samples() {
    for (index, sample) in TARGET.samples.iter().enumerate() {
        let corpus = env::var("CORPUS").expect("CORPUS names a directory");
        fs::write(format!("{corpus}/sample-{index}"), sample).expect("the corpus can be written");
    }
}

libfuzzer_sys::fuzz_target!(init: write_samples(), |bytes: &[u8]| (TARGET.check)(bytes));
