//! Measures the gate beside its backend alone and beside nginx. `scripts/bench-gate` runs it.
//!
//! The backend and the load generator share the core that this process is started on, and the
//! proxy has another to itself.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stdout)]

mod backend;
mod http2;
mod load;
mod proxy;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use proxy::Proxy;

#[derive(Parser)]
struct Args {
    /// The reapi-gate binary
    #[arg(long)]
    gate: PathBuf,
    /// The core for the proxy
    #[arg(long)]
    proxy_core: usize,
    /// Rounds, of which the median is shown
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// Seconds for each run of small calls
    #[arg(long, default_value_t = 2)]
    seconds: u64,
    /// The size of the large blob
    #[arg(long, default_value_t = 1024)]
    blob_mib: u64,
}

const ROWS: [&str; 11] = [
    "small calls per second, 64 in flight",
    "p99, 64 in flight (us)",
    "proxy CPU per call, 64 in flight (us)",
    "small calls per second, 1 in flight",
    "p99, 1 in flight (us)",
    "proxy CPU per call, 1 in flight (us)",
    "upload (MiB/s)",
    "proxy CPU per GiB up (ms)",
    "download (MiB/s)",
    "proxy CPU per GiB down (ms)",
    "proxy peak memory (MB)",
];

fn main() {
    // `cargo test --benches` and a bare `cargo bench` run this too.
    if !std::env::args().any(|arg| arg == "--gate") {
        return println!("skipped: run scripts/bench-gate");
    }
    let args = Args::parse_from(std::env::args().filter(|arg| arg != "--bench"));
    let backend = backend::start();
    let folder = tempfile::tempdir().unwrap();
    let token = proxy::write_issuer(folder.path());
    let mut rounds: [Vec<Vec<f64>>; 4] = Default::default();
    for _ in 0..args.rounds {
        for (column, results) in rounds.iter_mut().enumerate() {
            let proxy = match column {
                0 => Proxy::none(backend),
                1 | 2 => Proxy::nginx(folder.path(), args.proxy_core, backend, column == 2),
                _ => Proxy::gate(&args.gate, folder.path(), args.proxy_core, backend),
            };
            results.push(runtime().block_on(measure(&args, proxy, &token)));
        }
    }

    println!(
        "| | backend alone | nginx | nginx, large buffers | gate | gate / nginx | gate / large buffers |\n{}|",
        "|---".repeat(7)
    );
    for (row, name) in ROWS.iter().enumerate() {
        let [direct, nginx, tuned, gate] = rounds.each_ref().map(|results| {
            let mut values: Vec<_> = results.iter().map(|result| result[row]).collect();
            values.sort_by(f64::total_cmp);
            values[values.len() / 2]
        });
        let [a, b, c, d] = [direct, nginx, tuned, gate].map(|value| match value {
            0.0 => "-".to_owned(),
            ..100.0 => format!("{value:.1}"),
            _ => format!("{value:.0}"),
        });
        println!(
            "| {name} | {a} | {b} | {c} | {d} | {:.2} | {:.2} |",
            gate / nginx,
            gate / tuned
        );
    }
}

/// One value for each of `ROWS`.
async fn measure(args: &Args, proxy: Proxy, token: &str) -> Vec<f64> {
    let target = load::Target {
        address: proxy.address,
        token,
    };
    let mut values = Vec::new();
    let mut calls = target
        .small_calls(4, 16, Duration::from_millis(300))
        .await
        .len();
    for (connections, streams) in [(4, 16), (1, 1)] {
        let before = proxy.cpu_time();
        let mut times = target
            .small_calls(connections, streams, Duration::from_secs(args.seconds))
            .await;
        let cpu = proxy.cpu_time() - before;
        times.sort();
        calls += times.len();
        let count = times.len() as f64;
        let p99 = times[times.len() * 99 / 100];
        values.extend([
            count / args.seconds as f64,
            p99.as_secs_f64() * 1e6,
            cpu.as_secs_f64() * 1e6 / count,
        ]);
    }
    let (size, mib) = (args.blob_mib << 20, args.blob_mib as f64);
    for is_upload in [true, false] {
        let before = proxy.cpu_time();
        let took = if is_upload {
            target.upload(size).await
        } else {
            target.download(size).await
        };
        let cpu = proxy.cpu_time() - before;
        values.extend([
            mib / took.as_secs_f64(),
            cpu.as_secs_f64() * 1e3 * 1024.0 / mib,
        ]);
    }
    values.push(proxy.peak_bytes() as f64 / 1e6);
    proxy.finish(calls + 2);
    values
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}
