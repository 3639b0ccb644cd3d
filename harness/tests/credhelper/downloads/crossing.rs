//! The property that matters most: whatever the URL, the routes and the bazelrc, a credential goes
//! to its own hosts alone. Bazel asks anew about a redirect's target, so that is one more URL.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::json;

use super::servers::azure_token;
use super::{bare, basic, get, set_all};
use crate::support::Sandbox;

const CASES: usize = 1000;
const CELL: &str = "rbe.example";
/// Each credential's name, and the hosts that may have it.
const OWNERS: [(&str, &[&str]); 7] = [
    ("cell", &[CELL, "127.0.0.1"]),
    ("github", &["github.com", "raw.githubusercontent.com"]),
    (
        "aws",
        &["b.s3.us-east-2.amazonaws.com", "a.r2.cloudflarestorage.com"],
    ),
    ("azure", &["a.blob.core.windows.net"]),
    ("docker", &["ghcr.io"]),
    ("netrc", &["files.example"]),
    ("header", &["keyed.example"]),
];
const STRANGERS: [&str; 7] = [
    "stranger.example",
    "notgithub.com",
    "objects.githubusercontent.com",
    "s3.us-east-2.elb.amazonaws.com",
    "a.web.core.windows.net",
    "0177.0.0.1",
    "ｇithub.com",
];
/// `A` and `B` are hosts, and `P` is a path.
const URLS: [&str; 20] = [
    "https://AP",
    "https://AP",
    "https://AP",
    "https://A:443P",
    "grpcs://A:8980P",
    "http://AP",
    "https://B@AP",
    "https://B:443@AP",
    "https://B%2f@AP",
    "https://B\\@AP",
    "https://B\t@AP",
    "https://A/BP",
    "https://A?@BP",
    "https://A#@BP",
    "https://A/../BP",
    "https://A//BP",
    "https://A/?to=https://BP",
    "https://B.stranger.exampleP",
    "https://B%2eAP",
    "https:///BP",
];
const PATHS: [&str; 3] = ["/google.bytestream.ByteStream", "/v2/a/blobs/sha256:0", "/"];
const ROUTES: [&str; 3] = [
    "",
    "[[routes]]\nhost = '*'\nsource = 'netrc'",
    "[[routes]]\nhost = '*'\nsource = 'none'",
];
const HEADER_ROUTE: &str = "built_in_routes = true
[[routes]]\nhost = 'keyed.example'\nsource = 'header'\nname = 'X-Key'\nenv = 'KEY'\n";
/// Ways to name the cell, whose host is `A`.
const CELL_FLAGS: [(&str, &str); 4] = [
    ("credential_helper", "A=bazel-credhelper"),
    ("remote_cache", "grpcs://A:443"),
    ("remote_executor", "A"),
    ("bes_backend", "grpcs://B@A"),
];
/// Lines that mention the host `B`, and don't make it the cell's.
const DECOYS: [&str; 8] = [
    "# build --remote_cache=grpcs://B",
    "build --jobs=2 # --remote_cache=B",
    "# a note \\\nbuild --remote_cache=B",
    "build --copt='a --remote_cache=B'",
    "build --credential_helper=B=another-helper",
    "build --credential_helper=*.B=bazel-credhelper",
    "build --bes_results_url=https://B/",
    "build --remote_instance_name=B",
];

fn pick<'a>(rng: &mut Rng, from: &[&'a str]) -> &'a str {
    from[rng.usize(..from.len())]
}

fn flag(rng: &mut Rng, name: &str, value: &str) -> String {
    let command = pick(rng, &["common", "build", "build:ci", "  test:a"]);
    let gap = pick(rng, &["=", " ", "\t", " \\\n  ", " \\\r\n"]);
    let quote = pick(rng, &["", "'", "\""]);
    let end = pick(rng, &["", " # a note", "\r"]);
    format!("{command} --{name}{gap}{quote}{value}{quote}{end}")
}

/// Writes bazelrc files that name the helper and the cell, and that mention `other`.
fn write_bazelrc(rng: &mut Rng, sandbox: &Sandbox, other: &str) -> String {
    let name = pick(
        rng,
        &["credential_helper", "experimental_credential_helper"],
    );
    let program = pick(
        rng,
        &[
            "bazel-credhelper",
            "%workspace%/bin/bazel-credhelper",
            "wrapper",
        ],
    );
    let (cell_flag, cell) = CELL_FLAGS[rng.usize(..CELL_FLAGS.len())];
    let mut lines = [
        flag(rng, name, program),
        flag(rng, cell_flag, &cell.replace('A', CELL).replace('B', other)),
        pick(rng, &DECOYS).replace('B', other),
    ];
    rng.shuffle(&mut lines);
    let (own, imported) = lines.split_at(rng.usize(..=lines.len()));
    let import = pick(rng, &["import %workspace%/more.rc", "try-import more.rc"]);
    sandbox.write(".bazelrc", format!("{}\n{import}", own.join("\n")));
    sandbox.write("more.rc", imported.join("\n"));
    lines.join("\n")
}

/// The host that a client connects to, by RFC 3986 alone.
fn host_of(url: &str) -> String {
    let authority = url
        .split_once("://")
        .unwrap()
        .1
        .split(['/', '?', '#'])
        .next();
    let address = authority.unwrap().rsplit('@').next().unwrap();
    address.split(':').next().unwrap().to_ascii_lowercase()
}

#[test]
fn no_url_or_bazelrc_sends_one_hosts_credential_to_another() {
    let mut sandbox = bare();
    let cell_token = azure_token("cell", 3600);
    let variables = [
        ("GF_REAPI_CREDENTIAL_HELPER_TOKEN", &*cell_token),
        ("GH_TOKEN", "secret-github"),
        ("AWS_ACCESS_KEY_ID", "secret-aws"),
        ("AWS_SECRET_ACCESS_KEY", "never-sent"),
        ("KEY", "secret-header"),
    ];
    set_all(&mut sandbox, &variables);
    sandbox.script("az", r#"echo '{"accessToken": "secret-azure"}'"#);
    sandbox.script("wrapper", r#"exec bazel-credhelper "$@""#);
    let docker = json!({"auths": {"ghcr.io": {"registrytoken": "secret-docker"}}});
    sandbox.write(".docker/config.json", docker.to_string());
    sandbox.write(
        ".netrc",
        "machine files.example login a password b\ndefault login a password b",
    );
    let mark = |name: &str| match name {
        "cell" => cell_token.clone(),
        "netrc" => basic("a:b"),
        _ => format!("secret-{name}"),
    };

    let owned = OWNERS.iter().flat_map(|(_, hosts)| hosts.iter().copied());
    let hosts: Vec<_> = owned.chain(STRANGERS).collect();
    let mut rng = Rng::with_seed(1);
    let mut delivered = BTreeSet::new();
    for _ in 0..CASES {
        let (a, b) = (pick(&mut rng, &hosts), pick(&mut rng, &hosts));
        let (shape, path) = (pick(&mut rng, &URLS), pick(&mut rng, &PATHS));
        let spelt = if rng.u8(..4) == 0 {
            a.to_ascii_uppercase()
        } else {
            a.to_owned()
        };
        let part = |c| match c {
            'A' => spelt.clone(),
            'B' => b.to_owned(),
            'P' => path.to_owned(),
            other => other.to_string(),
        };
        let url: String = shape.chars().map(part).collect();
        let bazelrc = write_bazelrc(&mut rng, &sandbox, a);
        sandbox.write(
            ".hallpass.toml",
            [HEADER_ROUTE, pick(&mut rng, &ROUTES)].concat(),
        );

        let (ran, host) = (get(&sandbox, &url), host_of(&url));
        let case = format!("{url:?} with\n{bazelrc}\n{ran}");
        assert!(
            matches!(ran.code, Some(0 | 1)) && !case.contains("never-sent"),
            "{case}"
        );
        for (name, owners) in OWNERS {
            let is_sent = ran.stdout.contains(&mark(name));
            let is_own =
                owners.contains(&&*host) && (!url.starts_with("http:") || host == "127.0.0.1");
            assert!(is_own || !is_sent, "{name} crossed: {case}");
            assert!(!ran.stderr.contains(&mark(name)), "{case}");
            delivered.extend(is_sent.then_some(name));
        }
    }
    assert_eq!(delivered, OWNERS.map(|(name, _)| name).into());

    // However the cell was named, it is served.
    for _ in 0..CASES / 10 {
        let bazelrc = write_bazelrc(&mut rng, &sandbox, STRANGERS[0]);
        let served = |host| {
            get(&sandbox, &format!("https://{host}{}", PATHS[0]))
                .stdout
                .contains(&cell_token)
        };
        assert_eq!([CELL, STRANGERS[0]].map(served), [true, false], "{bazelrc}");
    }
}
