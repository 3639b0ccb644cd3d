//! What `check` says about a tenant's `store`.

use crate::support::{Ran, Run, Sandbox};

fn check(sandbox: &Sandbox, web: &str, data: &str) -> Ran {
    let config = format!("mode = 'off'\n[tenants.spoke-web]\n{web}\n[tenants.spoke-data]\n{data}");
    sandbox.write("gate.toml", config);
    sandbox.line("reapi-gate check --config gate.toml").run()
}

#[test]
fn a_store_that_cannot_be_meant_is_refused_with_the_cause() {
    let sandbox = Sandbox::empty();
    sandbox.write("documents/thesis.tex", "");
    sandbox.write("newer/reapi-gate-store-v2", "");
    #[rustfmt::skip]
    let cases = [
        ("", "has neither `store` nor `upstream`"),
        ("store = 'a'\nupstream = 'grpc://a:1'", "has both `store` and `upstream`"),
        ("store = ''", "tenants.spoke-web.store"),
        ("store = 'gs:/acme/web'", "expected a folder, gs://"),
        ("store = 'azure://acme'", "expected a folder, gs://"),
        ("store = '~/cache'", "`~` is not expanded"),
        ("store = 'grpc://a:1'", "is an `upstream`"),
        ("store = 'gs://Acme'", "a bucket's name"),
        ("store = 's3://acme/a/../b'", "no empty part"),
        ("store = 'https://me:hunter2@dav.example.com/a'", "put credentials in `upstream_headers`"),
        ("store = 'a'\nmax_store_mib = 0", "expected a number from 1"),
        ("store = 'a'\nlayer_share_percent = 101", "expected a number from 0 to 100"),
        ("store = 'gs://acme'\nmax_store_mib = 5", "`tenants.spoke-web.max_store_mib` is only for a store in a folder"),
        ("upstream = 'grpc://a:1'\nmax_store_mib = 5", "is only for a store in a folder"),
        ("store = 'a'\nstore_endpoint = 'https://a'", "is only for a store in Cloud Storage or S3"),
        ("store = 'gs://acme'\nstore_region = 'a'", "is only for a store in S3"),
        ("store = 's3://acme'\nstore_region = 'a/b'", "not a region's name"),
        ("store = 's3://acme'\nstore_endpoint = 'https://me:hunter2@a'", "has a user, a password or a query"),
        ("store = 'gs://acme'\nstore_endpoint = 'http://gcs.example.com'", "would send Google's token without TLS"),
        ("store = 'gs://acme'\nupstream_headers = { a = { env = 'PATH' } }", "is only for an upstream or a store in WebDAV"),
        ("store = 'documents'", "is not a store, and already holds `thesis.tex`"),
        ("store = 'documents/thesis.tex'", "can't use"),
        ("store = 'newer'", "is a store of version 2"),
    ];
    for (keys, words) in cases {
        let said = check(&sandbox, keys, "store = 'data'").error();
        assert!(said.contains(words), "{keys}: {said}");
        assert!(!said.contains("hunter2"), "{said}");
    }
    sandbox.write("volume/lost+found/file", "");
    check(&sandbox, "store = 'volume'", "store = 'data'").success();
}

#[test]
fn two_tenants_cannot_name_one_place() {
    let sandbox = Sandbox::empty();
    std::fs::create_dir(sandbox.path("real")).unwrap();
    std::os::unix::fs::symlink("real", sandbox.path("link")).unwrap();
    std::os::unix::fs::symlink("later", sandbox.path("dangling")).unwrap();
    let run = |web, data| {
        let [web, data] = [web, data].map(|store: &str| format!("store = '{store}'"));
        check(&sandbox, &web, &data)
    };
    for (web, data) in [
        ("cache", "./other/../cache/"),
        ("cache", "cache/data"),
        ("real/web", "link/web"),
        ("later/web", "dangling/web"),
        ("gs://acme/a", "gs://acme/a/"),
        ("s3://acme", "s3://acme/data"),
        ("gs://acme/a", "https://storage.googleapis.com/acme/a"),
        (
            "https://dav.example.com/a",
            "https://DAV.example.com:443/%61",
        ),
    ] {
        let said = run(web, data).error();
        assert!(said.contains("overlap"), "{web}, {data}: {said}");
    }
    for (web, data) in [
        ("cache/a", "cache/ab"),
        ("gs://acme/a", "gs://acme/ab"),
        ("gs://acme/a", "s3://acme/a"),
    ] {
        run(web, data).success();
    }
}
