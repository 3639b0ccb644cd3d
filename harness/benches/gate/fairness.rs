//! One tenant's latency, and the gate's memory, while another tenant floods it or stalls calls.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use crate::load::{self, Target};
use crate::noise::{self, Kind, Noise};
use crate::proxy::Proxy;
use crate::site::Site;
use crate::table::{self, Column};
use crate::{Args, peers};

/// The manual's bound on the gate's memory, for the default `max_buffer_mib` and 41 connections.
const MEMORY_BOUND: u64 = (1024 + 3 * 41 + 32) << 20;
const FLOOD_LIMIT: &str = "limits = { calls_per_second = 5000 }";

/// A column's name, what the noisy tenant does, with how many calls at once, and its limits.
const CASES: [(&str, Kind, usize, &str); 6] = [
    ("flood", Kind::Flood, 1_000, FLOOD_LIMIT),
    ("flood, no limit set", Kind::Flood, 1_000, ""),
    ("unanswered calls", Kind::Unanswered, 10_000, ""),
    ("unread downloads", Kind::UnreadDownloads, 10_000, ""),
    ("unread uploads", Kind::UnreadUploads, 10_000, ""),
    ("half-sent requests", Kind::HalfSent, 10_000, ""),
];

const ROWS: [&str; 6] = [
    "the other tenant's p99, quiet (us)",
    "its p99 with the noise (us)",
    "noisy / quiet",
    "noisy calls open",
    "noisy calls ended per second",
    "gate peak memory (MB)",
];

pub(crate) fn run(args: &Args, site: &Site) {
    let backend = noise::start_backend();
    let mut columns = CASES.map(|(name, ..)| Column::new(name));
    for _ in 0..args.rounds {
        for (column, (_, kind, calls, limits)) in columns.iter_mut().zip(CASES) {
            let gate = peers::gate(site, &args.gate, &noisy_tenant(backend, limits));
            column.rounds.push(measure(args, site, &gate, kind, calls));
        }
    }
    table::print("With a noisy tenant", &ROWS, &columns);
}

fn noisy_tenant(backend: SocketAddr, limits: &str) -> String {
    let tenant = noise::TENANT;
    format!("[tenants.{tenant}]\nupstream = 'grpc://{backend}'\n{limits}")
}

/// One value for each of `ROWS`. Every call of the quiet tenant must succeed.
fn measure(args: &Args, site: &Site, gate: &Proxy, kind: Kind, calls: usize) -> Vec<f64> {
    let target = Target {
        address: gate.address,
        token: &site.token(load::TENANT),
        tls: None,
    };
    let p99 = |time| {
        let mut times = crate::runtime().block_on(target.paced_calls(time));
        load::p99(&mut times).as_secs_f64() * 1e6
    };
    p99(Duration::from_millis(100));
    let quiet = p99(args.time());

    let noise = Noise::start(gate.address, &site.token(noise::TENANT), kind, calls);
    settle(gate, &noise, calls);
    let ended_before = noise.counts.ended.load(Relaxed);
    let noisy = p99(args.time());
    let ended = noise.counts.ended.load(Relaxed);
    vec![
        quiet,
        noisy,
        noisy / quiet,
        (noise.counts.started.load(Relaxed) - ended) as f64,
        (ended - ended_before) as f64 / args.seconds,
        memory(gate) as f64 / 1e6,
    ]
}

/// Waits until every call has started and the gate has stopped reading more data. A flood never
/// stops, so it is given one second to use up the rate limiter's burst.
fn settle(gate: &Proxy, noise: &Noise, calls: usize) {
    let (started, mut before) = (Instant::now(), None);
    loop {
        std::thread::sleep(Duration::from_millis(250));
        let counts = [&noise.counts.progress, &noise.counts.ended].map(|it| it.load(Relaxed));
        let now = Some((counts, memory(gate) >> 20));
        let made = noise.counts.started.load(Relaxed);
        let floods = made > calls && started.elapsed() > Duration::from_secs(1);
        if floods || (made == calls && now == before) {
            return;
        }
        assert!(started.elapsed().as_secs() < 60, "the noise didn't settle");
        before = now;
    }
}

fn memory(gate: &Proxy) -> u64 {
    let peak = gate.peak_bytes();
    assert!(peak < MEMORY_BOUND, "the gate took {} MB", peak / 1_000_000);
    peak
}
