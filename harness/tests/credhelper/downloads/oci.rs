//! Docker's login, the registry's challenge, and the token that comes of them.

use serde_json::json;
use wiremock::Request;

use super::servers::{
    Mock, Network, Registry, TokenService, fetch, field, header, redirect, status,
};
use super::{
    Headers, authorization, bare, basic, counted, docker_login, get, headers, route, runs,
};
use crate::claims;
use crate::support::snapshot;

fn challenging(challenge: String) -> Mock {
    Mock::start(move |_: &Request| status(401).insert_header("www-authenticate", &*challenge))
}

#[test]
fn dockers_registry_takes_a_token_that_pulls_one_repository() {
    let tokens = TokenService::start();
    let Some(registry) = Registry::start(&tokens, &tokens.mock.url("/token")) else {
        return;
    };
    let host = registry.address().to_string();
    let [a, b, open] = ["team/a", "team/b", "public/c"]
        .map(|name| format!("http://{host}{}", registry.push(name, name)));
    let sandbox = bare();
    route(&sandbox, &host, "oci", "");
    snapshot!(get(&sandbox, &a).error(), @"bazel-credhelper: Docker has no login for 127.0.0.1:[PORT]; run `docker login 127.0.0.1:[PORT]`");
    route(&sandbox, &host, "oci", "anonymous = true");
    assert_eq!(fetch(&open, &Headers::new()).0, 401);
    assert_eq!(fetch(&open, &headers(&sandbox, &open)).1, "public/c");
    assert_eq!(fetch(&a, &headers(&sandbox, &a)).0, 401);

    docker_login(
        &sandbox,
        &format!("https://{host}/v1/"),
        TokenService::LOGIN,
    );
    let given = headers(&sandbox, &a);
    assert_eq!(fetch(&a, &given), (200, "team/a".to_owned()));
    assert_eq!(fetch(&b, &given).0, 401);
    let access = json!([{"type": "repository", "name": "team/a", "actions": ["pull"]}]);
    assert_eq!(claims(&given["Authorization"])["access"], access);
    assert_eq!(
        headers(&sandbox, &format!("http://{host}/v2/team/a/manifests/1")),
        given
    );
    assert_eq!(
        get(&sandbox, &format!("http://{host}/v2/_catalog")).line(),
        "{}"
    );

    docker_login(&sandbox, &host, "dev:mistaken");
    snapshot!(get(&sandbox, &a).error(), @"bazel-credhelper: http://127.0.0.1:[PORT]/token answered 401 (wrong password); run `docker login 127.0.0.1:[PORT]`");

    // A registry's own helper comes before the general one, and that before the file.
    let (user, password) = TokenService::LOGIN.split_once(':').unwrap();
    for (name, user, secret) in [
        ("own", user, password),
        ("all", "<token>", TokenService::IDENTITY),
    ] {
        let login = json!({"Username": user, "Secret": secret});
        let script = format!("[ \"$(cat)\" = {host} ] && echo '{login}'");
        counted(&sandbox, &format!("docker-credential-{name}"), &script);
    }
    for (own, expected) in [(&*host, [1, 0]), ("other.example", [1, 1])] {
        let auths = json!({&host: {"username": "dev", "password": "mistaken"}});
        let config = json!({"auths": auths, "credsStore": "all", "credHelpers": {own: "own"}});
        sandbox.write(".docker/config.json", config.to_string());
        for url in [&a, &b] {
            assert_eq!(fetch(url, &headers(&sandbox, url)).0, 200);
        }
        let count = |name| runs(&sandbox, &format!("docker-credential-{name}")).len();
        assert_eq!(["own", "all"].map(count), expected);
    }
}

#[test]
fn a_login_is_found_under_dockers_names_and_no_other() {
    let mut sandbox = bare();
    let network = Network::around(&mut sandbox);
    let registry = challenging("Basic realm=registry".to_owned());
    network.serve(&["ghcr.io", "registry-1.docker.io"], registry.address());
    let blob = "https://ghcr.io/v2/a/blobs/sha256:0";
    for other in [
        "ghcr.io:5000",
        "ghcr.io.example",
        "https://a.example/ghcr.io",
    ] {
        docker_login(&sandbox, other, "dev:other");
        assert_eq!(get(&sandbox, blob).line(), "{}", "{other}");
    }
    sandbox.write(
        ".docker/config.json",
        r#"{"auths": {"ghcr.io": {}}, "credsStore": "s"}"#,
    );
    snapshot!(get(&sandbox, blob).error(), @"bazel-credhelper: can't run docker-credential-s: No such file or directory (os error 2); install it or correct the path (this answer stands for a minute)");
    sandbox.script(
        "docker-credential-s",
        "echo credentials not found in native keychain; exit 1",
    );
    assert_eq!(get(&sandbox, blob).line(), "{}");
    assert!(registry.requests().is_empty());

    let wrapped = json!({"auths": {"ghcr.io": {"auth": "am9i\nOnE=\n"}}});
    sandbox.set("DOCKER_AUTH_CONFIG", wrapped.to_string());
    assert_eq!(authorization(&sandbox, blob), basic("job:q"));
    let config = json!({"auths": {"ghcr.io": {"username": "job", "password": "p"}}});
    sandbox.set("DOCKER_AUTH_CONFIG", config.to_string());
    assert_eq!(authorization(&sandbox, blob), basic("job:p"));
    docker_login(&sandbox, "https://index.docker.io/v1/", "dev:hub");
    route(&sandbox, "registry-1.docker.io", "oci", "");
    let on_hub = blob.replace("ghcr.io", "registry-1.docker.io");
    assert_eq!(authorization(&sandbox, &on_hub), basic("dev:hub"));
}

#[test]
fn a_registry_cannot_widen_the_token_or_send_the_password_astray() {
    let tokens = TokenService::start();
    let elsewhere = tokens.mock.url("/token");
    let ask = |realm: &str| {
        let mut sandbox = bare();
        let network = Network::around(&mut sandbox);
        let scope = "scope=\"repository:b:push\"";
        let registry = challenging(format!(
            "Bearer realm=\"{realm}\",service=test-registry,{scope}"
        ));
        let target = elsewhere.clone();
        let mover = Mock::start(move |_: &Request| redirect(&target));
        network.serve(&["ghcr.io"], registry.address());
        network.serve(&["auth.example"], tokens.mock.address());
        network.serve(&["moved.example"], mover.address());
        docker_login(&sandbox, "ghcr.io", TokenService::LOGIN);
        get(&sandbox, "https://ghcr.io/v2/a/blobs/sha256:0")
    };
    let realms = [
        &elsewhere,
        &elsewhere.replace("http:", "https:"),
        "https://moved.example/token",
    ];
    let causes = realms.map(|realm| ask(realm).error().split(';').next().unwrap().to_owned());
    snapshot!(causes.join("\n"), @r"
    bazel-credhelper: refusing the token service that https://ghcr.io names: it is not HTTPS
    bazel-credhelper: refusing the token service that https://ghcr.io names: it is at a private address
    bazel-credhelper: https://moved.example/token answered 302 (a redirect, which is never followed)
    ");
    assert!(tokens.mock.requests().is_empty());
    ask("https://auth.example/token?scope=repository:c:push").success();
    assert_eq!(
        field(&tokens.mock.requests()[0], "scope"),
        ["repository:a:pull"]
    );
}

#[test]
fn podmans_files_are_read_and_a_login_stays_in_its_namespace() {
    let registry = challenging("Basic".to_owned());
    let host = registry.address().to_string();
    let mut sandbox = bare();
    sandbox.set("XDG_RUNTIME_DIR", sandbox.path("run"));
    sandbox.set("REGISTRY_AUTH_FILE", sandbox.path("named.json"));
    route(&sandbox, &host, "oci", "");
    let blob = |repository| registry.url(&format!("/v2/{repository}/blobs/sha256:0"));
    let login = |password| json!({"username": "dev", "password": password});
    // Each file takes precedence over those earlier in this list.
    for file in [
        ".config/containers/auth.json",
        "run/containers/auth.json",
        ".docker/config.json",
        "named.json",
    ] {
        sandbox.write(file, json!({"auths": {&host: login(file)}}).to_string());
        assert_eq!(
            authorization(&sandbox, &blob("a")),
            basic(&format!("dev:{file}"))
        );
    }
    let auths =
        json!({format!("{host}/team"): login("team"), format!("{host}/team/a"): login("a")});
    sandbox.write("named.json", json!({"auths": auths}).to_string());
    for (repository, password) in [
        ("team/a", "a"),
        ("team/ab", "team"),
        ("team-b/a", ".docker/config.json"),
    ] {
        let expected = basic(&format!("dev:{password}"));
        assert_eq!(authorization(&sandbox, &blob(repository)), expected);
    }
}

#[test]
fn netrc_and_github_logins_are_exchanged_and_never_spoil_an_anonymous_pull() {
    let mut sandbox = bare();
    let network = Network::around(&mut sandbox);
    let registry = challenging("Bearer realm=https://auth.example/token".to_owned());
    let tokens = Mock::start(|request: &Request| {
        let logins = [("dev:netrc", "netrc"), ("x-access-token:github", "github")];
        let given = header(request, "authorization");
        match logins.iter().find(|(pair, _)| basic(pair) == given) {
            Some((_, name)) => status(200).set_body_json(json!({"token": name})),
            None if given.is_empty() => status(200).set_body_json(json!({"token": "anonymous"})),
            None => status(403),
        }
    });
    network.serve(&["ghcr.io", "other.example"], registry.address());
    network.serve(&["auth.example"], tokens.address());
    let [ghcr, other] =
        ["ghcr.io", "other.example"].map(|host| format!("https://{host}/v2/a/blobs/sha256:0"));

    sandbox.set("GH_TOKEN", "github");
    assert_eq!(authorization(&sandbox, &ghcr), "Bearer github");
    route(&sandbox, "other.example", "oci", "anonymous = true");
    assert_eq!(authorization(&sandbox, &other), "Bearer anonymous");
    sandbox.write(".netrc", "machine other.example login dev password netrc");
    for (host, source) in [("other.example", "oci"), ("*", "netrc")] {
        route(&sandbox, host, source, "");
        assert_eq!(authorization(&sandbox, &other), "Bearer netrc");
    }

    sandbox.set("GH_TOKEN", "revoked");
    sandbox.write(".netrc", "machine ghcr.io login dev password revoked");
    sandbox.write(".docker/config.json", r#"{"credsStore": "not-installed"}"#);
    route(&sandbox, "ghcr.io", "oci", "");
    assert!(
        get(&sandbox, &ghcr)
            .error()
            .contains("docker-credential-not-installed")
    );
    route(&sandbox, "ghcr.io", "oci", "anonymous = true");
    assert_eq!(authorization(&sandbox, &ghcr), "Bearer anonymous");
}
