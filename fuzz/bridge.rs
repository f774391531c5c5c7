#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| dstore::fuzz::bridge(bytes));
