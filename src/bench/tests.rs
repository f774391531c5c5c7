//! The generator against a store in memory, under virtual time, with bugs planted in it.

use std::collections::HashMap;
use std::rc::Rc;

use clap::Parser;
use serde_json::Value;

use super::*;

#[derive(Clone, Copy, PartialEq)]
enum Bug {
    None,
    DropsWrites,
    FlipsBits,
    MixesKeys,
    Forgets,
    /// Nothing moves in the second second.
    Stalls,
    /// Some writes fail, and take effect all the same.
    Doubts,
}

#[derive(Clone)]
struct Fake {
    values: Rc<RefCell<HashMap<String, Bytes>>>,
    calls: Rc<RefCell<Vec<String>>>,
    began: Instant,
    bug: Bug,
}

impl Fake {
    /// Takes some time, and returns the bug if it strikes.
    async fn travel(&self, key: &str) -> Bug {
        self.calls.borrow_mut().push(key.into());
        let count = self.calls.borrow().len() as u64;
        sleep(Duration::from_millis(count % 3)).await;
        if self.bug == Bug::Stalls && self.began.elapsed().as_secs() == 1 {
            sleep_until(self.began + Duration::from_secs(2)).await;
        }
        if count > 500 && count.is_multiple_of(7) { self.bug } else { Bug::None }
    }
}

impl Driver for Fake {
    type Error = std::io::Error;

    async fn get(&mut self, key: &str) -> Result<Option<Bytes>, std::io::Error> {
        let bug = self.travel(key).await;
        let found =
            self.values.borrow()[if bug == Bug::MixesKeys { "bench:0" } else { key }].clone();
        self.travel(key).await;
        Ok(match bug {
            Bug::Forgets => None,
            Bug::FlipsBits => Some([&found[..99], &[!found[99]]].concat().into()),
            _ => Some(found),
        })
    }

    async fn put(&mut self, key: &str, value: Bytes) -> Result<(), std::io::Error> {
        let bug = self.travel(key).await;
        if bug != Bug::DropsWrites {
            self.values.borrow_mut().insert(key.into(), value);
        }
        self.travel(key).await;
        if bug == Bug::Doubts { Err(std::io::Error::other("unknown")) } else { Ok(()) }
    }
}

fn measure(bug: Bug, flags: &str) -> (Value, Fake) {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        workload: Workload,
    }
    let line = format!("bench --keys 50 --value-size 100 --duration 3s {flags}");
    let workload = Line::parse_from(line.split_whitespace()).workload;
    let measuring = async {
        let fake = Fake { values: Rc::default(), calls: Rc::default(), began: Instant::now(), bug };
        let report = run(workload, vec![fake.clone(); 8], |_, _| {}).await.unwrap();
        (serde_json::to_value(report).unwrap(), fake)
    };
    crate::sim::in_virtual_time(measuring).unwrap()
}

#[test]
fn a_lost_damaged_misplaced_or_missing_value_is_noticed_and_a_sound_store_is_not_blamed() {
    for bug in [Bug::DropsWrites, Bug::FlipsBits, Bug::MixesKeys, Bug::Forgets] {
        assert!(measure(bug, "").0["wrong"].as_u64() > Some(0));
    }
    for (bug, flags) in
        [(Bug::None, "--distribution zipfian"), (Bug::None, "--mix f"), (Bug::Doubts, "")]
    {
        let (report, _) = measure(bug, flags);
        assert!(
            report["wrong"] == 0 && (report["errors"] != 0) == (bug == Bug::Doubts),
            "{report}"
        );
    }
}

#[test]
fn at_a_fixed_rate_a_stall_counts_against_all_that_it_held_up() {
    let [closed, fixed] = ["", "--rate 500"].map(|flags| measure(Bug::Stalls, flags).0);
    let p90 = |report: &Value| report["calls"]["read"]["p90_ms"].as_f64().unwrap();
    assert!(p90(&closed) < 10.0 && p90(&fixed) > 500.0, "{} {}", p90(&closed), p90(&fixed));
    assert!((990.0..1020.0).contains(&closed["longest_write_pause_ms"].as_f64().unwrap()));

    let (report, _) = measure(Bug::None, "--rate 20000");
    let counted: u64 = report["calls"]
        .as_object()
        .unwrap()
        .values()
        .map(|call| call["count"].as_u64().unwrap())
        .sum();
    assert!(counted == 60_000 && report["unsent"].as_u64() > Some(30_000), "{counted}");
}

#[test]
fn the_mixes_keys_and_values_are_as_named() {
    for (flags, call, expected) in [
        ("--mix a", "write", 0.5),
        ("--mix b", "write", 0.05),
        ("--mix c", "read", 1.0),
        ("--mix f", "read_modify_write", 0.5),
        ("--writes 20", "write", 0.2),
    ] {
        let (report, _) = measure(Bug::None, &format!("{flags} --rate 1000"));
        let share = report["calls"][call]["count"].as_f64().unwrap() / 3000.0;
        assert!((share - expected).abs() < 0.03, "{flags}: {share}");
    }
    for (flags, expected) in [("", 0.02), ("--distribution zipfian", 0.22)] {
        let (_, fake) = measure(Bug::None, flags);
        let calls = fake.calls.take();
        let share =
            calls.iter().filter(|key| *key == "bench:0").count() as f64 / calls.len() as f64;
        assert!((share - expected).abs() < 0.015, "{flags}: {share}");
        let values: Vec<u8> = fake.values.take().into_values().flatten().collect();
        assert!(lz4_flex::block::compress(&values).len() > values.len() * 9 / 10);
    }
}
