//! The real gcloud and `gcp-auth --flow gcloud`, side by side over a table of configurations.
//!
//! The rows share one token cache, so a row also fails if it is served an earlier row's token.

use hallpass_harness::names::{BEHIND_DELEGATE, CI, DEV_A, DEV_B, TERRAFORM, TERRAFORM_DATA};
use hallpass_harness::{Harness, Identity, KeyFormat, SubjectSource, names};

use super::differences::Expect::{self, Both, Differs};
use super::differences::{FAILS, outcome};
use super::gcloud::{activate_key, log_in_fully};
use super::gcp_auth;
use crate::support::{Run, Sandbox, harness, in_loopback_namespace, tool};

const DEFAULT: &str = "gcloud/configurations/config_default";
const WORK: &str = "gcloud/configurations/config_work";
const ACTIVE: &str = "gcloud/active_config";
const INSTALLATION: &str = "sdk/properties";

const ACCOUNT: &str = "CLOUDSDK_CORE_ACCOUNT";
const IMPERSONATE: &str = "CLOUDSDK_AUTH_IMPERSONATE_SERVICE_ACCOUNT";
const OVERRIDE: &str = "CLOUDSDK_AUTH_CREDENTIAL_FILE_OVERRIDE";

/// Makes `sdk/`, an installation whose properties are the test's own. gcloud finds its root from
/// the real folder of `googlecloudsdk/core`, so the folders down to that one can't be links.
const INSTALL: &str = r#"
real=$(dirname "$(dirname "$(readlink -f "$1")")")
for folder in . bin lib lib/googlecloudsdk lib/googlecloudsdk/core; do
    rm -f "sdk/$folder" 2>/dev/null || true
    mkdir -p "sdk/$folder"
    ln -s "$real/$folder"/* "sdk/$folder"
done
mkdir sdk/.install
rm -f sdk/properties sdk/bin/gcloud sdk/lib/gcloud.py
cp "$real/bin/gcloud" sdk/bin
cp "$real/lib/gcloud.py" sdk/lib
mkdir -p bin
ln -s ../sdk/bin/gcloud bin/gcloud
"#;

/// Unless a row says otherwise, the configuration `default` is active and has dev-a, and `work` has dev-b.
struct Row {
    name: &'static str,
    expect: Expect,
    files: Vec<(&'static str, String)>,
    vars: Vec<(&'static str, String)>,
    ours: String,
    theirs: String,
}

fn row(name: &'static str, expect: Expect) -> Row {
    Row {
        name,
        expect,
        files: vec![
            (ACTIVE, "default".into()),
            (DEFAULT, format!("[core]\naccount = {DEV_A}\n")),
            (WORK, format!("[core]\naccount = {DEV_B}\n")),
            (INSTALLATION, String::new()),
        ],
        vars: Vec::new(),
        ours: String::new(),
        theirs: String::new(),
    }
}

impl Row {
    fn file(mut self, path: &'static str, text: impl Into<String>) -> Self {
        self.files.push((path, text.into()));
        self
    }

    fn ini(self, text: impl Into<String>) -> Self {
        self.file(DEFAULT, text)
    }

    fn auth(self, property: &str, value: &str) -> Self {
        self.ini(format!(
            "[core]\naccount = {DEV_A}\n[auth]\n{property} = {value}\n"
        ))
    }

    fn acting_as(self, chain: &str) -> Self {
        self.auth("impersonate_service_account", chain)
    }

    fn var(mut self, name: &'static str, value: &str) -> Self {
        self.vars.push((name, value.to_owned()));
        self
    }

    fn scopes(mut self, names: &[&str]) -> Self {
        let urls = names.iter().map(|name| match *name {
            "openid" => "openid".to_owned(),
            _ => format!("https://www.googleapis.com/auth/{name}"),
        });
        let list = urls.collect::<Vec<_>>().join(",");
        self.ours += &format!(" --scope={list}");
        self.theirs += &format!(" --scopes={list}");
        self
    }

    fn impersonate(mut self, chain: &str) -> Self {
        for flags in [&mut self.ours, &mut self.theirs] {
            *flags += &format!(" --impersonate-service-account={chain}");
        }
        self
    }
}

fn accounts_and_configurations() -> Vec<Row> {
    vec![
        row("the active account", Both(DEV_A)),
        row("an activated key", Both(CI)).ini(format!("[core]\naccount = {CI}")),
        row("an account that never logged in", Both(FAILS)).var(ACCOUNT, names::DEV_C),
        row("an account in a variable", Both(DEV_B)).var(ACCOUNT, DEV_B),
        row("an account that a variable clears", Both(FAILS)).var(ACCOUNT, ""),
        row("another active configuration", Both(DEV_B)).file(ACTIVE, "work"),
        row("a configuration in a variable", Both(DEV_A))
            .file(ACTIVE, "work")
            .var("CLOUDSDK_ACTIVE_CONFIG_NAME", "default"),
        row("an active name that isn't valid", Both(FAILS)).file(ACTIVE, "Work"),
        row("only the installation's account", Both(DEV_B))
            .file(ACTIVE, "NONE")
            .file(INSTALLATION, format!("[core]\naccount = {DEV_B}")),
        row("the installation's impersonation", Both(TERRAFORM_DATA)).file(
            INSTALLATION,
            format!("[core]\naccount = nobody@example.com\n[auth]\nimpersonate_service_account = {TERRAFORM_DATA}"),
        ),
        row("a line end after the name", Differs { name: "Files as people save them", ours: DEV_B, theirs: FAILS })
            .file(ACTIVE, "work\n"),
    ]
}

fn odd_files() -> Vec<Row> {
    vec![
        row("a note after a section", Both(TERRAFORM)).ini(format!(
            "[core]\naccount = {DEV_A}\n[auth] # note\nimpersonate_service_account = {TERRAFORM}"
        )),
        row("CR line ends, a colon and capitals", Both(DEV_B))
            .ini(format!("; note\r[core]\r  ACCOUNT: {DEV_B}\r")),
        row("a deeper line that only looks like a property", Both(DEV_A)).ini(format!(
            "[core]\naccount = {DEV_A}\n[metrics]\nnote = x\n  [auth]\n  impersonate_service_account = {TERRAFORM}"
        )),
        row("defaults and a reference", Both(DEV_B))
            .ini("[DEFAULT]\nwho = dev-b\n[core]\naccount = %(who)s@example.com"),
        row("a repeated property", Both(FAILS))
            .ini(format!("[core]\naccount = {DEV_A}\naccount = {DEV_B}")),
    ]
}

fn impersonation_and_scopes() -> Vec<Row> {
    let narrow = ["pubsub", "openid", "userinfo.email"];
    vec![
        row("a chain", Both(BEHIND_DELEGATE)).acting_as(&format!("{},{BEHIND_DELEGATE}", names::DELEGATE)),
        row("a variable over the property", Both(TERRAFORM_DATA))
            .acting_as(TERRAFORM)
            .var(IMPERSONATE, TERRAFORM_DATA),
        row("an empty variable over the property", Both(DEV_A)).acting_as(TERRAFORM).var(IMPERSONATE, ""),
        row("a flag over the property", Both(TERRAFORM_DATA))
            .acting_as(TERRAFORM)
            .impersonate(TERRAFORM_DATA)
            .scopes(&narrow),
        row("a user's narrow scope", Both("dev-a@example.com: sqlservice.login userinfo.email openid;"))
            .scopes(&["sqlservice.login"]),
        row("a key's narrow scope", Both(CI)).var(ACCOUNT, CI).scopes(&["pubsub"]),
        row(
            "a flag and no scopes",
            Differs {
                name: "Scopes of an account that you name",
                ours: "ci@example-project.iam.gserviceaccount.com: cloud-platform;",
                theirs: "ci@example-project.iam.gserviceaccount.com: appengine.admin cloud-platform compute",
            },
        )
        .impersonate(CI),
        row(
            "a flag that only the property's account may follow",
            Differs { name: "A denied impersonation", ours: BEHIND_DELEGATE, theirs: FAILS },
        )
        .acting_as(names::DELEGATE)
        .impersonate(BEHIND_DELEGATE),
    ]
}

fn other_credentials(h: &Harness, sandbox: &Sandbox) -> Vec<Row> {
    let [b, c] = [Identity::DeveloperB, Identity::DeveloperC]
        .map(|identity| gcp_auth(&Sandbox::new(h, identity), "token").line());
    sandbox.write("token", format!("{b}\n"));
    let key = h.service_account_key(TERRAFORM, KeyFormat::Pkcs8);
    sandbox.write("override.json", key.to_string());
    let mut federation = h
        .external_account(SubjectSource::File(&sandbox.path("subject")))
        .unwrap();
    federation["service_account_impersonation_url"] = h.impersonation_url(CI).into();
    sandbox.write("federation.json", federation.to_string());
    vec![
        row("a key over the account", Both(TERRAFORM))
            .auth("credential_file_override", "override.json"),
        row("a token file over a key", Both(DEV_B))
            .auth("access_token_file", "token")
            .var(OVERRIDE, "override.json"),
        row("a token over a token file", Both(names::DEV_C))
            .auth("access_token_file", "token")
            .var("CLOUDSDK_AUTH_ACCESS_TOKEN", &c),
        row("a federation file over the account", Both(CI)).var(OVERRIDE, "federation.json"),
        row(
            "a token and a scope",
            Differs {
                name: "A token that can't be narrowed",
                ours: FAILS,
                theirs: DEV_B,
            },
        )
        .auth("access_token_file", "token")
        .scopes(&["compute"]),
    ]
}

#[test]
fn both_give_the_same_identity_and_scopes() {
    let Some(gcloud) = tool("gcloud") else { return };
    if !in_loopback_namespace() {
        return;
    }
    let h = harness();
    let mut sandbox = Sandbox::new(&h, Identity::Nobody);
    sandbox
        .command("sh")
        .args(["-ec", INSTALL, "-"])
        .arg(gcloud)
        .run()
        .success();
    log_in_fully(&mut sandbox, &h, DEV_A);
    log_in_fully(&mut sandbox, &h, DEV_B);
    activate_key(&sandbox, &h, CI);

    let tables = [
        accounts_and_configurations(),
        odd_files(),
        impersonation_and_scopes(),
        other_credentials(&h, &sandbox),
    ];
    let mut wrong = Vec::new();
    for row in tables.into_iter().flatten() {
        for (path, text) in &row.files {
            sandbox.write(path, text);
        }
        let run = |line: String| sandbox.line(&line).envs(row.vars.clone()).run();
        let ours = run(format!("gcp-auth token --flow gcloud{}", row.ours));
        let theirs = run(format!("gcloud auth print-access-token{}", row.theirs));
        let [our, their] = [&ours, &theirs].map(|ran| outcome(&h, ran));
        if !row.expect.is_met(&our, &their) {
            wrong.push(format!(
                "{}\nours: {our}\n{ours}gcloud's: {their}\n{theirs}",
                row.name
            ));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
