//! Small calls and large blobs, at the gate's folder, at BuildBox and at nginx in turn.

use std::io::Write;
use std::net::SocketAddr;
use std::time::Instant;

use bazel_remote_apis::build::bazel::remote::execution::v2;
use bazel_remote_apis::google::bytestream::ReadResponse;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::calls::{self, Call, LargeBlob, SMALL_BYTES, digest, framed, run_all, small_blob};
use super::servers;
use crate::Args;
use crate::load::{GET_ACTION_RESULT, READ, TENANT, Target, WRITE};
use crate::proxy::Proxy;
use crate::site::Site;
use crate::table::{self, Column};

const ROWS: [&str; 13] = [
    "action-cache hits per second, 3 outputs each",
    "server CPU per hit (us)",
    "FindMissingBlobs per second, 100 digests each",
    "server CPU per FindMissingBlobs (us)",
    "1 KiB uploads per second",
    "server CPU per upload (us)",
    "1 KiB downloads per second",
    "server CPU per download (us)",
    "large upload (MiB/s)",
    "server CPU per MiB up (us)",
    "large download (MiB/s)",
    "server CPU per MiB down (us)",
    "server peak memory (MB)",
];
/// How many small blobs and results there are to look up.
const ENTRIES: usize = 1000;

pub(crate) fn run(args: &Args, site: &Site) {
    let (token, large) = (site.token(TENANT), LargeBlob::new(args.blob_mib));
    let mut columns = Vec::from(["nginx", "BuildBox", "gate"].map(Column::new));
    for _ in 0..args.rounds {
        for column in &mut columns {
            let server = match &*column.name {
                "nginx" => servers::nginx(site),
                "BuildBox" => servers::buildbox(site),
                _ => servers::gate(site, &args.gate, servers::FOLDER),
            };
            let target = Target {
                address: server.address,
                token: &token,
                tls: None,
            };
            let mut values = match &*column.name {
                "nginx" => crate::runtime().block_on(measure_files(args, site, &server, &large)),
                _ => crate::runtime().block_on(measure_cache(args, &server, &target, &large)),
            };
            values.push(server.peak_bytes() as f64 / 1e6);
            column.rounds.push(values);
            drop(server);
            servers::remove_data(site);
        }
    }
    columns.extend([columns[2].over(&columns[1]), columns[2].over(&columns[0])]);
    table::print("A folder", &ROWS, &columns);
}

/// Units per second, and the server's microseconds of CPU per unit. `work` returns its units.
async fn rate(server: &Proxy, work: impl Future<Output = usize>) -> [f64; 2] {
    let (started, cpu) = (Instant::now(), servers::cpu_time(server));
    let units = work.await as f64;
    let (took, cpu) = (started.elapsed(), servers::cpu_time(server) - cpu);
    [units / took.as_secs_f64(), cpu.as_secs_f64() * 1e6 / units]
}

async fn measure_cache(
    args: &Args,
    server: &Proxy,
    target: &Target<'_>,
    large: &LargeBlob,
) -> Vec<f64> {
    let blobs: Vec<_> = (0..2 * ENTRIES as u64).map(small_blob).collect();
    let digests: Vec<_> = blobs.iter().map(|blob| digest(blob)).collect();
    let (present, absent) = digests.split_at(ENTRIES);
    let (updates, hits): (Vec<_>, Vec<_>) = present.windows(3).map(result_calls).unzip();
    let uploads = blobs[..ENTRIES].iter().cloned().map(calls::write);
    run_all(target, WRITE, uploads).await;
    run_all(target, calls::UPDATE_RESULT, updates.into_iter()).await;

    let halves = present.chunks(50).zip(absent.chunks(50));
    let finds = halves.map(|(some, others)| calls::find_missing(some.into(), others.into()));
    let finds: Vec<_> = finds.collect();
    let read = |(digest, data)| (calls::read_request(digest), framed(&ReadResponse { data }));
    let reads: Vec<_> = present.iter().zip(blobs).map(read).collect();
    let endless: [(&str, Box<dyn Iterator<Item = Call>>); 4] = [
        (GET_ACTION_RESULT, Box::new(hits.into_iter().cycle())),
        (calls::FIND_MISSING, Box::new(finds.into_iter().cycle())),
        (
            WRITE,
            Box::new((1 << 32..).map(small_blob).map(calls::write)),
        ),
        (READ, Box::new(reads.into_iter().cycle())),
    ];
    let mut values = Vec::new();
    for (method, calls) in endless {
        let end = Instant::now() + args.time();
        let calls = calls.take_while(|_| Instant::now() < end);
        values.extend(rate(server, run_all(target, method, calls)).await);
    }
    let mib = args.blob_mib as usize;
    values.extend(rate(server, async { (large.upload(target).await, mib).1 }).await);
    values.extend(rate(server, async { (large.download(target).await, mib).1 }).await);
    values
}

/// The call that stores a result with these outputs, and the call that gets it.
fn result_calls(outputs: &[v2::Digest]) -> (Call, Call) {
    let file = |digest: &v2::Digest| v2::OutputFile {
        path: format!("bazel-out/k8-fastbuild/bin/{}.o", &digest.hash[..16]),
        digest: Some(digest.clone()),
        ..Default::default()
    };
    let result = v2::ActionResult {
        output_files: outputs.iter().map(file).collect(),
        ..Default::default()
    };
    let (instance_name, action_digest) = (TENANT.to_owned(), Some(outputs[0].clone()));
    let update = v2::UpdateActionResultRequest {
        instance_name: instance_name.clone(),
        action_digest: action_digest.clone(),
        action_result: Some(result.clone()),
        ..Default::default()
    };
    let get = v2::GetActionResultRequest {
        instance_name,
        action_digest,
        ..Default::default()
    };
    let result = framed(&result);
    ((framed(&update), result.clone()), (framed(&get), result))
}

/// nginx has only the rows for downloads.
async fn measure_files(args: &Args, site: &Site, server: &Proxy, large: &LargeBlob) -> Vec<f64> {
    std::fs::create_dir_all(site.path("data")).unwrap();
    for number in 0..ENTRIES as u64 {
        std::fs::write(site.path(&format!("data/{number}")), small_blob(number)).unwrap();
    }
    let mut file = std::fs::File::create(site.path("data/large")).unwrap();
    let piece = large.chunk.repeat(64);
    (0..large.chunks / 64).for_each(|_| file.write_all(&piece).unwrap());

    let end = Instant::now() + args.time();
    let small = |_| {
        let names = (0..ENTRIES).cycle().take_while(|_| Instant::now() < end);
        fetch(server.address, names, SMALL_BYTES)
    };
    let small = futures_util::future::join_all((0..64).map(small));
    let small = rate(server, async { small.await.into_iter().sum() }).await;
    let mib = args.blob_mib as usize;
    let large = fetch(server.address, ["large"].into_iter(), mib << 20);
    let large = rate(server, async { large.await * mib }).await;
    [[0.0; 2], [0.0; 2], [0.0; 2], small, [0.0; 2], large].concat()
}

/// Gets each file, all of `size` bytes, on one connection. Returns how many there were.
async fn fetch(
    address: SocketAddr,
    names: impl Iterator<Item = impl std::fmt::Display>,
    size: usize,
) -> usize {
    let mut socket = TcpStream::connect(address).await.unwrap();
    let (mut buffer, mut count) = (vec![0; (size + 1024).min(512 << 10)], 0);
    for name in names {
        let request = format!("GET /{name} HTTP/1.1\r\nhost: localhost\r\n\r\n");
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut received = socket.read(&mut buffer).await.unwrap();
        assert!(buffer.starts_with(b"HTTP/1.1 200"));
        let head = buffer
            .windows(4)
            .position(|end| end == b"\r\n\r\n")
            .unwrap()
            + 4;
        while received < head + size {
            received += (socket.read(&mut buffer).await.ok().filter(|n| *n > 0)).unwrap();
        }
        count += 1;
    }
    count
}
