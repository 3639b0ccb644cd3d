//! A tenant with several upstreams, a name with several addresses, and a unix socket.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tonic::Code;

use crate::support::gate::{Client, Gate, Site, Upstream, WEB, eventually, frame, rpc};
use crate::support::{Run, skip, wrapped};

fn gate_before(site: &Site, upstreams: &[Upstream]) -> Gate {
    let urls: Vec<_> = upstreams.iter().map(Upstream::url).collect();
    site.gate_with("workers = 1", &format!("upstream = {urls:?}"))
}

/// How many of 60 calls each upstream gets. All must succeed.
async fn spread(client: &Client, upstreams: &[Upstream]) -> Vec<usize> {
    upstreams
        .iter()
        .for_each(|upstream| drop(upstream.take_calls()));
    for _ in 0..60 {
        assert_eq!(client.read(WEB).await, Code::Ok);
    }
    upstreams
        .iter()
        .map(|upstream| upstream.take_calls().len())
        .collect()
}

async fn settles_at(client: &Client, upstreams: &[Upstream], expected: &[usize]) {
    let what = format!("calls spread as {expected:?}");
    eventually(&what, async || spread(client, upstreams).await == expected).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_spread_evenly_and_avoid_an_upstream_until_it_is_back() {
    let (site, upstreams) = (Site::new(), [(); 3].map(|()| Upstream::start()));
    // This upstream accepts connections but never responds, from the start.
    upstreams[0].state.mute.store(true, SeqCst);
    let gate = gate_before(&site, &upstreams);
    let client = site.client(&gate, WEB).await;
    settles_at(&client, &upstreams, &[0, 30, 30]).await;
    upstreams[0].state.mute.store(false, SeqCst);
    settles_at(&client, &upstreams, &[20; 3]).await;

    let down = format!("upstream_addresses_down{{tenant=\"{WEB}\"}}");
    upstreams[1].set_down(true);
    eventually("the gate notices", async || {
        client.read(WEB).await;
        gate.metric(&down).await == 1
    })
    .await;
    assert_eq!(spread(&client, &upstreams).await, [30, 0, 30]);
    gate.wait_to_say(&format!("warning: calls avoid {}", upstreams[1].url()));
    upstreams[1].set_down(false);
    settles_at(&client, &upstreams, &[20; 3]).await;
    assert_eq!(gate.metric(&down).await, 0);

    upstreams
        .iter()
        .for_each(|upstream| upstream.set_down(true));
    assert_eq!(client.read(WEB).await, Code::Unavailable);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_that_connects_but_fails_or_hangs_is_the_last_choice() {
    let (site, upstreams) = (Site::new(), [(); 2].map(|()| Upstream::start()));
    let gate = gate_before(&site, &upstreams);
    let client = site.client(&gate, WEB).await;
    settles_at(&client, &upstreams, &[30, 30]).await;

    let mut stuck = client
        .with("x-script", "deaf")
        .open(&rpc::READ.path())
        .await;
    stuck
        .request
        .send_data(frame(&rpc::READ.request(WEB)).into(), true)
        .unwrap();
    let holds = |upstream: &Upstream| upstream.state.in_flight.load(SeqCst);
    tokio::time::sleep(Duration::from_millis(1500)).await;
    eventually("one has the call", async || {
        upstreams.iter().map(holds).sum::<usize>() == 1
    })
    .await;
    let others = upstreams
        .each_ref()
        .map(|upstream| 60 - 60 * holds(upstream));
    assert_eq!(spread(&client, &upstreams).await, others);
    drop(stuck);
    upstreams.iter().for_each(Upstream::release);

    *upstreams[0].state.refusal.lock().unwrap() = Some(Code::Unavailable);
    eventually("a call fails", async || {
        client.read(WEB).await == Code::Unavailable
    })
    .await;
    eventually("ten calls in a row avoid it", async || {
        let mut codes = Vec::new();
        for _ in 0..10 {
            codes.push(client.read(WEB).await);
        }
        codes == [Code::Ok; 10]
    })
    .await;
}

/// The gate runs with a hosts file that this test writes as its only way to resolve names.
#[tokio::test(flavor = "multi_thread")]
async fn calls_follow_every_address_of_a_name_as_it_changes() {
    let site = Site::new();
    let name = |hosts: std::ops::RangeInclusive<u8>| {
        let lines: String = hosts
            .map(|host| format!("127.0.0.{host} cache.test\n"))
            .collect();
        std::fs::write(site.sandbox.path("hosts"), lines).unwrap();
    };
    name(1..=6);
    site.sandbox.write("nsswitch.conf", "hosts: files\n");
    let script =
        r#"for file in hosts nsswitch.conf; do mount --bind $file /etc/$file; done; exec "$@""#;
    let flags = if nix::unistd::geteuid().is_root() {
        "-m"
    } else {
        "-rm"
    };
    let with_names = |line| {
        wrapped(
            &["unshare", flags, "sh", "-ec", script, "-"],
            &site.sandbox.line(line),
        )
    };
    if !with_names("reapi-gate --version")
        .output()
        .is_ok_and(|ran| ran.status.success())
    {
        return skip("a mount namespace (`unshare -m`)").unwrap_or(());
    }

    let first = Upstream::start();
    let port = first.port();
    let rest = (2..=7).map(|host| Upstream::at(([127, 0, 0, host], port).into(), None));
    let upstreams: Vec<_> = [first].into_iter().chain(rest).collect();
    let keys = format!("upstream = 'grpc://cache.test:{port}'");
    site.sandbox
        .write("gate.toml", site.config_with("workers = 1", &keys));
    let gate = Gate::spawn(
        &site.sandbox,
        with_names("reapi-gate serve --config gate.toml"),
    );
    let client = site.client(&gate, WEB).await;
    settles_at(&client, &upstreams, &[10, 10, 10, 10, 10, 10, 0]).await;
    name(6..=7);
    settles_at(&client, &upstreams, &[0, 0, 0, 0, 0, 30, 30]).await;

    // The probe goes to each address.
    with_names("reapi-gate check --probe --config gate.toml").run();
    let probed = upstreams
        .iter()
        .map(|upstream| !upstream.take_calls().is_empty());
    assert_eq!(
        Vec::from_iter(probed),
        [false, false, false, false, false, true, true]
    );

    // Once the name stops resolving, open connections stay in use. No new connection is made to an
    // address that the name used to have.
    std::fs::write(site.sandbox.path("hosts"), "").unwrap();
    assert_eq!(client.read(WEB).await, Code::Ok);
    upstreams
        .iter()
        .for_each(|upstream| upstream.set_down(true));
    eventually("the connections close", async || {
        let outcome = client.read(WEB).await;
        outcome == Code::Unavailable && upstreams.iter().all(|upstream| upstream.connections() == 0)
    })
    .await;
    upstreams
        .iter()
        .for_each(|upstream| upstream.set_down(false));
    assert_eq!(client.read(WEB).await, Code::Unavailable);
    name(1..=1);
    settles_at(&client, &upstreams, &[60, 0, 0, 0, 0, 0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_may_be_a_unix_socket_that_comes_later() {
    let (site, folder) = (Site::new(), tempfile::tempdir().unwrap());
    let path = folder.path().join("cache.sock");
    let gate = site.gate_with("", &format!("upstream = 'unix://{}'", path.display()));
    let client = site.client(&gate, WEB).await;
    assert_eq!(client.read(WEB).await, Code::Unavailable);
    site.web.listen_at(&path);
    assert_eq!(client.call(rpc::WRITE, WEB).await.code, Code::Ok);
    assert_eq!(site.web.only_call().messages, [rpc::WRITE.request(WEB)]);
}
