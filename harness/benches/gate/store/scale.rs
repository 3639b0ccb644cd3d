//! Measures a folder store as it grows to a million entries, and a bucket with high latency.

use std::time::{Duration, Instant};

use super::calls::{self, FIND_MISSING, digest, run_all, run_one};
use super::servers;
use crate::Args;
use crate::load::{TENANT, Target, WRITE};
use crate::proxy::Proxy;
use crate::site::Site;
use crate::table::{self, Column};

const SIZES: [u64; 2] = [100_000, 1_000_000];
const ROWS: [&str; 5] = [
    "server CPU per digest found, of all entries (us)",
    "server CPU per digest missed (us)",
    "from a restart to the first hit (ms)",
    "from a restart to a complete index (ms)",
    "the whole process's peak memory by then (MB)",
];
const BUCKET_DELAY: Duration = Duration::from_millis(20);

pub(crate) fn run(args: &Args, site: &Site) {
    let token = site.token(TENANT);
    let (runtime, mut columns, mut filled) = (crate::runtime(), Vec::new(), 0);
    for size in SIZES {
        let mut column = Column::new(&format!("{size} entries"));
        let values = runtime.block_on(measure_folder(args, site, &token, filled..size));
        column.rounds.push(values);
        columns.push(column);
        filled = size;
    }
    table::print("A large folder", &ROWS, &columns);

    let mut column = Column::new("gate");
    column.rounds = runtime.block_on(measure_bucket(args, site, &token));
    let row = ["FindMissingBlobs of 1,000 digests (ms)"];
    table::print("A bucket that adds 20 ms", &row, &[column]);
    servers::remove_data(site);
}

fn target<'a>(server: &Proxy, token: &'a str) -> Target<'a> {
    Target {
        address: server.address,
        token,
        tls: None,
    }
}

fn entry(number: u64) -> Vec<u8> {
    number.to_le_bytes().to_vec()
}

async fn measure_folder(
    args: &Args,
    site: &Site,
    token: &str,
    added: std::ops::Range<u64>,
) -> Vec<f64> {
    let (size, mut rng) = (added.end, fastrand::Rng::with_seed(1));
    let gate = servers::gate(site, &args.gate, servers::FOLDER);
    let mut values = Vec::new();
    // Look up the previous run's entries once, so that the gate has verified them. Entries that it
    // writes itself already count as verified.
    let old: Vec<_> = (0..added.start).map(|n| digest(&entry(n))).collect();
    let checks = old.chunks(100);
    let checks = checks.map(|some| calls::find_missing(some.into(), Vec::new()));
    run_all(&target(&gate, token), FIND_MISSING, checks).await;
    run_all(
        &target(&gate, token),
        WRITE,
        added.map(entry).map(calls::write),
    )
    .await;
    for (numbers, are_present) in [(0..size, true), (size..u64::MAX, false)] {
        let call = |_| {
            let some = (0..100).map(|_| digest(&entry(rng.u64(numbers.clone()))));
            match are_present {
                true => calls::find_missing(some.collect(), Vec::new()),
                false => calls::find_missing(Vec::new(), some.collect()),
            }
        };
        let cpu = servers::cpu_time(&gate);
        let count = run_all(&target(&gate, token), FIND_MISSING, (0..5000).map(call)).await;
        let cpu = servers::cpu_time(&gate) - cpu;
        values.push(cpu.as_secs_f64() * 1e6 / (100 * count) as f64);
    }
    drop(gate);

    let started = Instant::now();
    let gate = servers::gate(site, &args.gate, servers::FOLDER);
    let hit = calls::find_missing(vec![digest(&entry(size - 1))], Vec::new());
    run_one(&target(&gate, token), FIND_MISSING, &hit).await;
    values.push(started.elapsed().as_secs_f64() * 1e3);
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let complete = format!("reapi_gate_store_entries{{tenant=\"{TENANT}\"}} {size}\n");
    loop {
        let page = client
            .get(format!("http://{}/metrics", gate.address))
            .send();
        if (page.await.unwrap().text().await.unwrap()).contains(&complete) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    values.push(started.elapsed().as_secs_f64() * 1e3);
    values.push(gate.peak_bytes() as f64 / 1e6);
    values
}

/// The bucket is a WebDAV server that answers "not found" to everything, after a delay.
async fn measure_bucket(args: &Args, site: &Site, token: &str) -> Vec<Vec<f64>> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let store = format!("http://{}/cache", listener.local_addr().unwrap());
    let bucket = axum::Router::new().fallback(async || {
        tokio::time::sleep(BUCKET_DELAY).await;
        http::StatusCode::NOT_FOUND
    });
    tokio::spawn(axum::serve(listener, bucket).into_future());
    let gate = servers::gate(site, &args.gate, &store);
    let absent = (0..1000).map(|number| digest(&entry(number))).collect();
    let (call, mut rounds) = (calls::find_missing(Vec::new(), absent), Vec::new());
    for _ in 0..args.rounds {
        let started = Instant::now();
        run_one(&target(&gate, token), FIND_MISSING, &call).await;
        rounds.push(vec![started.elapsed().as_secs_f64() * 1e3]);
    }
    rounds
}
