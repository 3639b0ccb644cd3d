//! Modules that run with the environment's own credentials, because they use no Google or are told to.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::process::Stdio;

use hallpass_harness::{Endpoint, Identity, names};

use super::{RESOURCE, Repo, backend, gives, holding, remote};
use crate::support::{Group, Run, Sandbox, snapshot, tool, wait_until};

#[test]
fn a_repository_with_s3_state_needs_no_google_credentials_and_no_flag() {
    let Some((mut repo, moto)) = Repo::bare().zip(tool("moto_server")) else {
        return;
    };
    let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .unwrap()
        .local_addr()
        .unwrap();
    let moto_home = Sandbox::empty();
    let mut command = moto_home.command(moto);
    command.args(["-H", "127.0.0.1", "-p", &address.port().to_string()]);
    let _moto = Group::spawn(command.stdout(Stdio::null()).stderr(Stdio::null()));
    wait_until("moto listens", || TcpStream::connect(address).is_ok());
    let client = reqwest::blocking::Client::builder()
        .no_proxy()
        .build()
        .unwrap();
    let send = |request: reqwest::blocking::RequestBuilder| {
        // moto takes a request without this header for an anonymous one.
        let signed = request.header(
            "authorization",
            "AWS4-HMAC-SHA256 Credential=test/20260101/us-east-1/s3/aws4_request",
        );
        signed
            .send()
            .unwrap()
            .error_for_status()
            .unwrap()
            .text()
            .unwrap()
    };
    send(client.put(format!("http://{address}/state")));
    let state = |name: &str| send(client.get(format!("http://{address}/state/{name}.tfstate")));

    repo.sandbox
        .switch_to(&repo.h, Identity::Nobody)
        .set("AWS_ENDPOINT_URL", format!("http://{address}"))
        .set("AWS_ACCESS_KEY_ID", "test")
        .set("AWS_SECRET_ACCESS_KEY", "test");
    let settings = |name| {
        format!(
            "bucket = \"state\"\nkey = \"{name}.tfstate\"\nregion = \"us-east-1\"\nuse_path_style = true"
        )
    };
    let network = |id| backend("s3", &settings("net")) + &gives(id);
    repo.write("net/main.tf", network("first-network"));
    let read = remote(&format!(
        "backend = \"s3\"\nconfig = {{\n{}\n}}",
        settings("net")
    ));
    let input = holding("data.terraform_remote_state.x.outputs.id");
    repo.write(
        "app/main.tf",
        backend("s3", &settings("app")) + &read + &input,
    );

    repo.tfo("plan net").success();
    repo.apply();
    assert!(state("app").contains("first-network"));
    repo.write(
        "app/more.tf",
        "resource \"terraform_data\" \"added_later\" {}",
    );
    repo.tfo("plan --out-dir plans").success();
    assert!(!state("app").contains("added_later"));
    repo.tfo("apply --auto-approve --plan-dir plans").success();
    assert!(state("app").contains("added_later"));
    repo.tfo("destroy --auto-approve").success();
    assert!(!(state("net") + &state("app")).contains("terraform_data"));
    assert!(repo.h.calls().is_empty());
}

#[test]
fn a_module_that_might_use_google_still_needs_an_account_and_the_error_names_both_ways_out() {
    let Some(repo) = Repo::bare() else { return };
    let call = |source| format!("module \"m\" {{\n  source = \"{source}\"\n}}\n");
    repo.write("modules/child/main.tf", "data \"google_project\" \"p\" {}");
    let cases = [
        backend("gcs", "bucket = \"state\""),
        "resource \"google_storage_bucket\" \"b\" {}".to_owned(),
        "terraform {\n required_providers {\n cloud = { source = \"hashicorp/google-beta\" }\n}\n}"
            .to_owned(),
        call("../modules/child"),
        call("gcs::https://storage.example/modules/m.zip"),
        remote("backend = \"gcs\""),
        remote("backend = var.kind"),
        "variable \"gcp_access_token\" {}".to_owned(),
        "resource \"terraform_data\" \"copy\" {\n provisioner \"local-exec\" {\n command = \"gsutil cp ${path.module}/f gs://b\"\n}\n}"
            .to_owned(),
    ];
    let errors = cases.map(|code| {
        repo.write("a/main.tf", code + "\n" + RESOURCE);
        let ran = repo.tfo("plan a");
        assert!(ran.code == Some(1) && ran.stdout.is_empty(), "{ran}");
        ran.stderr.lines().last().unwrap().to_owned()
    });
    snapshot!(errors[0], @r#"tfo: a has a gcs backend, but there is no service account to run a as; pass --service-account, set TFO_SERVICE_ACCOUNT, or put `service_account` in tfo.toml (`tfo setup` writes one); or, to use the environment's own credentials, pass --mode ci (in tfo.toml, `mode = "ci"`)"#);
    let reasons = errors.map(|error| error.split(", but ").next().unwrap().to_owned());
    snapshot!(reasons.join("\n"), @r"
    tfo: a has a gcs backend
    tfo: a uses a Google provider
    tfo: a uses a Google provider
    tfo: a uses a Google provider
    tfo: a calls a module that may use Google
    tfo: a may read a state from gcs
    tfo: a may read a state from gcs
    tfo: a declares a variable for a Google token
    tfo: a may run gcloud or gsutil
    ");

    repo.write("a/main.tf", RESOURCE);
    repo.tfo("plan a").success();
    let lock = "provider \"registry.terraform.io/hashicorp/google\" {\n version = \"6.0.0\"\n hashes = [\"h1:x\"]\n}\n";
    repo.write("a/.terraform.lock.hcl", lock);
    assert!(repo.tfo("plan a").error().contains("its lock file"));
}

#[test]
fn google_in_a_module_that_init_fetches_is_found_before_anything_runs() {
    let Some(mut repo) = Repo::bare() else { return };
    let call_of = |name: &str, code: &str| {
        let file = repo.sandbox.write(format!("{name}/main.tf"), code);
        let source = file.parent().unwrap().display();
        format!("module \"m\" {{\n  source = \"file://{source}\"\n}}\n{RESOURCE}")
    };
    let plain = call_of("plain", RESOURCE);
    let google = call_of("reader", &super::reads("other"));
    repo.spy("[ \"$1\" = init ] || exit 1");
    repo.write("upgraded/main.tf", plain);
    repo.tfo("init upgraded").success();
    repo.calls();
    for (module, command) in [
        ("a", "apply a --auto-approve"),
        ("b", "drift b"),
        ("c", "run c -- plan"),
        ("upgraded", "apply upgraded --auto-approve"),
    ] {
        repo.write(&format!("{module}/main.tf"), &google);
        let ran = repo.tfo(command);
        assert_eq!(repo.calls(), [format!("init {module}")], "{ran}");
        assert!(
            ran.code == Some(1) && ran.stderr.contains("mode = \"ci\""),
            "{ran}"
        );
    }
}

#[test]
fn the_mode_in_the_config_applies_to_each_module_and_the_flag_outranks_it() {
    let Some(mut repo) = Repo::with_manifest("[[modules]]\nmatch = \"own\"\nmode = \"ci\"") else {
        return;
    };
    repo.module("own", RESOURCE);
    repo.module("shared", RESOURCE);
    let token = repo
        .line(&format!(
            "gcp-auth token --impersonate-service-account {}",
            names::CI
        ))
        .run();
    repo.sandbox.set("GOOGLE_OAUTH_ACCESS_TOKEN", token.line());
    let callers = |args: &str| {
        repo.h.clear_calls();
        repo.tfo(args).success();
        Vec::from_iter(repo.bucket_callers())
    };
    assert_eq!(callers("plan own"), [names::CI]);
    assert_eq!(callers("plan shared"), [names::TERRAFORM]);
    assert_eq!(callers("plan"), [names::CI, names::TERRAFORM]);
    assert_eq!(callers("plan own --mode local"), [names::TERRAFORM]);

    repo.write("tfo.toml", "mode = \"ci\"");
    assert_eq!(callers("plan"), [names::CI]);
    repo.write("tfo.toml", "mode = \"CI please\"");
    let error = repo.tfo("plan").error();
    assert!(error.contains("expected `local` or `ci`"), "{error}");
}

#[test]
fn ci_mode_warns_of_an_account_or_a_flow_that_it_ignores() {
    let Some(mut repo) = Repo::bare() else { return };
    repo.write("a/main.tf", RESOURCE);
    repo.sandbox.set("TFO_MODE", "ci");
    let typed = repo.tfo(&format!(
        "plan --service-account {} --flow gcloud",
        names::TERRAFORM
    ));
    repo.sandbox.set("TFO_SERVICE_ACCOUNT", names::TERRAFORM);
    let warnings =
        [typed, repo.tfo("plan"), repo.tfo("check")].map(|ran| super::said(&ran.success()));
    snapshot!(warnings.join("\n--\n"), @r"
    tfo: warning: --service-account is ignored in ci mode, where Terraform gets the environment's own credentials; pass --mode local to use it
    tfo: warning: --flow is ignored in ci mode, where Terraform gets the environment's own credentials; pass --mode local to use it
    --
    tfo: warning: TFO_SERVICE_ACCOUNT is ignored in ci mode, where Terraform gets the environment's own credentials; pass --mode local to use it
    --
    ");
    assert!(repo.h.calls_to(Endpoint::Iam).is_empty());
}
