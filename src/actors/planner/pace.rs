//! The rate of moves and repairs: as high as it can be without slowing the clients.

use crate::actors::beacon::ClusterView;
use crate::actors::replica::FIRST_COPY_RATE;
use crate::protocol::{Ledger, Load};

const LEAST_RATE: usize = 1 << 20;
/// Clients may be slowed by this factor.
const TOLERATED: f64 = 1.25;
const SMOOTHING: f64 = 0.25;

pub struct Pacer {
    /// Bytes a second.
    rate: usize,
    most_rate: usize,
    /// The clients' latency without copies.
    usual_us: Option<f64>,
}

impl Pacer {
    pub fn new(most_rate: usize) -> Pacer {
        Pacer { rate: FIRST_COPY_RATE.min(most_rate), most_rate, usual_us: None }
    }

    pub fn adjust(&mut self, view: &ClusterView, ledger: &Ledger) -> usize {
        let peers = view.peers();
        let loads: Vec<Load> =
            peers.iter().filter_map(|peer| Some(peer.live_beacon().ok()?.load)).collect();
        // A copy slows its two ends, which must not be lost in the average of many.
        let busiest = loads.iter().map(|load| load.requests_per_second).fold(0.0, f64::max);
        let busy = loads.iter().filter(|load| load.requests_per_second >= busiest / 10.0);
        let latency_us = busy.map(|load| load.latency_us).fold(0.0, f64::max);
        let mut nodes = peers.iter().filter_map(|peer| peer.node()).filter(|seen| !seen.silent);
        let is_copying = ledger.moves().next().is_some()
            || nodes.any(|seen| seen.beacon.behind.is_some_and(|keys| keys > 0));
        self.step(latency_us, is_copying)
    }

    fn step(&mut self, latency_us: f64, is_copying: bool) -> usize {
        let (rate, least) = (self.rate, LEAST_RATE.min(self.most_rate));
        if !latency_us.is_normal() {
            return rate;
        }
        let usual_us = self.usual_us.get_or_insert(latency_us);
        self.rate = match is_copying {
            false => FIRST_COPY_RATE,
            true if latency_us <= TOLERATED * *usual_us => rate.saturating_add(rate / 2),
            true => rate / 2,
        }
        .clamp(least, self.most_rate);
        // What lasts at the least rate is the clients' own doing.
        if !is_copying || rate == least || latency_us < *usual_us {
            *usual_us += SMOOTHING * (latency_us - *usual_us);
        }
        self.rate
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// The mean rate in MiB/s, once it has settled, if the latency at each rate is `latency_us`.
    fn settled(pacer: &mut Pacer, latency_us: impl Fn(f64) -> f64) -> usize {
        let mut step = || pacer.step(latency_us((pacer.rate / MIB) as f64), true);
        (0..100).map(|_| step()).skip(50).sum::<usize>() / 50 / MIB
    }

    #[test]
    fn the_rate_rises_until_clients_feel_it_and_recovers_from_a_change_of_load() {
        let mut pacer = Pacer::new(128 * MIB);
        assert_eq!(pacer.step(1000.0, false), FIRST_COPY_RATE);
        assert_eq!(settled(&mut pacer, |_| 1000.0), 128);
        assert!((15..=35).contains(&settled(&mut pacer, |rate| 1000.0 + 10.0 * rate)));
        assert!(settled(&mut pacer, |rate| 3000.0 + 10.0 * rate) >= 10);
    }
}
