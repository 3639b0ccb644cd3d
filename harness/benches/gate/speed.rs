//! Small calls and large blobs, through the gate and through its peers in turn.

use std::time::Duration;

use crate::load::{self, Blob, TENANT, Target};
use crate::proxy::Proxy;
use crate::site::Site;
use crate::table::{self, Column};
use crate::{Args, peers};

const ROWS: [&str; 13] = [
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
    "CPU of a verified upload / (upload + hash alone)",
    "CPU of a hit with a layer / other hit",
    "proxy peak memory (MB)",
];

/// A column's name, and how to start its proxy.
type Contender<'a> = (&'a str, Box<dyn Fn() -> Proxy + 'a>);

pub(crate) fn without_tls(args: &Args, site: &Site) {
    let peers: Vec<Contender<'_>> = vec![
        (ALONE, Box::new(|| Proxy::none(site.backend))),
        ("nginx", Box::new(|| peers::nginx(site, false))),
        (
            "nginx, large buffers",
            Box::new(|| peers::nginx(site, true)),
        ),
    ];
    compare(args, site, false, peers);
}

pub(crate) fn with_tls(args: &Args, site: &Site) {
    let peers: Vec<Contender<'_>> = vec![("Envoy", Box::new(|| peers::envoy(site)))];
    compare(args, site, true, peers);
}

const ALONE: &str = "backend alone";

fn compare<'a>(args: &'a Args, site: &'a Site, tls: bool, mut all: Vec<Contender<'a>>) {
    let (title, tables) = if tls {
        ("With TLS", peers::GATE_TLS)
    } else {
        ("Without TLS", "")
    };
    let baselines = args
        .baseline
        .iter()
        .map(|path| (path.to_str().unwrap(), path));
    for (name, program) in baselines.chain([("gate", &args.gate)]) {
        let name = name.rsplit('/').next().unwrap();
        all.push((name, Box::new(move || peers::gate(site, program, tables))));
    }
    let (token, layered) = (site.token(TENANT), site.layered_token(TENANT));
    let mut columns: Vec<_> = all.iter().map(|(name, _)| Column::new(name)).collect();
    for _ in 0..args.rounds {
        for (column, (name, start)) in columns.iter_mut().zip(&all) {
            let proxy = start();
            let target = Target {
                address: proxy.address,
                token: &token,
                tls: tls.then_some(&site.tls),
            };
            let layered = (*name == "gate").then_some(Target {
                token: &layered,
                ..target
            });
            let values = crate::runtime().block_on(measure(args, proxy, &target, layered));
            column.rounds.push(values);
        }
    }
    let (gate, others) = columns.split_last().unwrap();
    let proxies = others.iter().filter(|other| other.name != ALONE);
    let ratios: Vec<_> = proxies.map(|other| gate.over(other)).collect();
    columns.extend(ratios);
    table::print(title, &ROWS, &columns);
}

/// One value for each of `ROWS`. `layered` calls with a pull request's token.
async fn measure(
    args: &Args,
    proxy: Proxy,
    target: &Target<'_>,
    layered: Option<Target<'_>>,
) -> Vec<f64> {
    let mut values = Vec::new();
    let warm_up = Duration::from_millis(300);
    let mut calls = target.small_calls(4, 16, warm_up).await.len();
    for (connections, streams) in [(4, 16), (1, 1)] {
        let before = proxy.cpu_time();
        let mut times = target.small_calls(connections, streams, args.time()).await;
        let cpu = proxy.cpu_time() - before;
        calls += times.len();
        let count = times.len() as f64;
        values.extend([
            count / args.seconds,
            load::p99(&mut times).as_secs_f64() * 1e6,
            cpu.as_secs_f64() * 1e6 / count,
        ]);
    }
    let (size, mib) = (args.blob_mib << 20, args.blob_mib as f64);
    let blob = Blob::new(size);
    for is_upload in [true, false] {
        let before = proxy.cpu_time();
        let took = if is_upload {
            target.upload(&blob).await
        } else {
            target.download(size).await
        };
        let cpu = proxy.cpu_time() - before;
        values.extend([
            mib / took.as_secs_f64(),
            cpu.as_secs_f64() * 1e3 * 1024.0 / mib,
        ]);
    }
    values.extend(match layered {
        Some(layered) => cost_of_a_layer(args, &proxy, [target, &layered], &blob, &mut calls).await,
        None => [0.0; 2],
    });
    values.push(proxy.peak_bytes() as f64 / 1e6);
    proxy.finish(calls + 2);
    values
}

/// The proxy's CPU time for a pull request's upload and cache hit, each divided by the time for a
/// trusted caller's. The callers alternate, so that changes in the machine's speed affect both
/// alike.
async fn cost_of_a_layer(
    args: &Args,
    proxy: &Proxy,
    callers: [&Target<'_>; 2],
    blob: &Blob,
    calls: &mut usize,
) -> [f64; 2] {
    let (mut uploads, mut hits) = ([0.0; 2], [0.0; 2]);
    for caller in [0, 1, 1, 0] {
        let before = proxy.cpu_time();
        callers[caller].upload(blob).await;
        let between = proxy.cpu_time();
        let count = callers[caller]
            .small_calls(4, 16, args.time() / 2)
            .await
            .len();
        uploads[caller] += (between - before).as_secs_f64() / 2.0;
        hits[caller] += (proxy.cpu_time() - between).as_secs_f64() / count as f64;
        *calls += count + 1;
    }
    [
        uploads[1] / (uploads[0] + blob.hashing.as_secs_f64()),
        hits[1] / hits[0],
    ]
}
