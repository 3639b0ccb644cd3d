//! Measures the gate beside nginx and Envoy, and with a noisy tenant. `scripts/bench-gate` runs it.
//!
//! The backends and the load generators share the core that this process is started on, and the
//! proxy has another to itself.
#![allow(clippy::panic, clippy::unwrap_used, clippy::print_stdout)]

mod backend;
mod fairness;
mod http2;
mod load;
mod noise;
mod peers;
mod proxy;
mod site;
mod speed;
mod store;
mod table;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

#[derive(Parser)]
struct Args {
    /// The reapi-gate binary
    #[arg(long)]
    gate: PathBuf,
    /// Another reapi-gate binary, such as the last release's, to compare its speed with. May be repeated
    #[arg(long)]
    baseline: Vec<PathBuf>,
    /// The core for the proxy
    #[arg(long)]
    proxy_core: usize,
    /// Rounds, of which the median is shown
    #[arg(long, default_value_t = 5)]
    rounds: usize,
    /// Seconds for each run of small calls
    #[arg(long, default_value_t = 2.0)]
    seconds: f64,
    /// The size of the large blob
    #[arg(long, default_value_t = 1024)]
    blob_mib: u64,
    /// What to measure
    #[arg(default_values = ["plain", "tls", "fairness", "store", "scale", "build"])]
    parts: Vec<Part>,
}

impl Args {
    fn time(&self) -> Duration {
        Duration::from_secs_f64(self.seconds)
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// Speed without TLS, beside nginx
    Plain,
    /// Speed with TLS, beside Envoy
    Tls,
    /// One tenant's latency and the gate's memory, while another floods or stalls
    Fairness,
    /// The gate's own folder, beside BuildBox and nginx
    Store,
    /// A folder of a million entries, and a slow bucket
    Scale,
    /// Bazel with 2,000 cached actions, from the gate's folder and from BuildBox
    Build,
}

fn main() {
    // `cargo test --benches` and a bare `cargo bench` run this too.
    if !std::env::args().any(|arg| arg == "--gate") {
        return println!("skipped: run scripts/bench-gate");
    }
    let mut args = Args::parse_from(std::env::args().filter(|arg| arg != "--bench"));
    // The proxies start in another folder.
    for program in args.baseline.iter_mut().chain([&mut args.gate]) {
        *program = std::path::absolute(&program).unwrap();
    }
    let site = site::Site::new(args.proxy_core);
    for part in &args.parts {
        match part {
            Part::Plain => speed::without_tls(&args, &site),
            Part::Tls => speed::with_tls(&args, &site),
            Part::Fairness => fairness::run(&args, &site),
            Part::Store => store::speed(&args, &site),
            Part::Scale => store::scale(&args, &site),
            Part::Build => store::whole_build(&args, &site),
        }
    }
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}
