//! The broker's other callers: one that wants more scopes, and Google's Go library as Terraform 1.5 has it.

use std::path::Path;
use std::time::Duration;

use hallpass_harness::{Endpoint, names};

use super::{RESOURCE, Repo, running, said};
use crate::support::{Run, skip, tool};

const SOURCES: &str = "/usr/share/gocode";

/// Asks twice for a token with the credential file that its argument names, and prints each.
const CLIENT: &str = r#"package main

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/oauth2/google"
)

func main() {
	file, _ := os.ReadFile(os.Args[1])
	credentials, err := google.CredentialsFromJSON(context.Background(), file, "https://www.googleapis.com/auth/devstorage.read_write")
	for round := 0; round < 2 && err == nil; round++ {
		token, failure := credentials.TokenSource.Token()
		if err = failure; err == nil {
			fmt.Println(token.AccessToken)
		}
	}
	if err != nil {
		fmt.Println(err)
	}
}
"#;

#[test]
fn the_go_library_of_terraform_1_5_and_of_provider_4_58_gets_and_renews_its_token() {
    let library = Path::new(SOURCES).join("src/golang.org/x/oauth2/google");
    let has_library = library
        .exists()
        .then_some(())
        .or_else(|| skip("Debian's golang-golang-x-oauth2-google-dev"));
    let Some(mut repo) = has_library
        .and_then(|()| tool("go"))
        .and_then(|_| Repo::with_manifest(""))
    else {
        return;
    };
    repo.sandbox.write("client.go", CLIENT);
    let mut build = repo.sandbox.line("go build -o bin/client client.go");
    build
        .envs([
            ("GOPATH", SOURCES),
            ("GO111MODULE", "off"),
            ("CGO_ENABLED", "0"),
            ("GOFLAGS", ""),
            ("GOPROXY", "off"),
        ])
        .run()
        .success();
    // The library renews a token that has under 10 s left.
    repo.h.set_lifetime(Endpoint::Iam, Duration::from_secs(9));
    repo.write("a/main.tf", RESOURCE);
    let stand_in = r#"[ "$1" != version ] || exec echo "{\"terraform_version\": \"$VERSION\"}"
client "${GOOGLE_BACKEND_CREDENTIALS:-$GOOGLE_CREDENTIALS}" >"$HOME/backend"
client "$GOOGLE_CREDENTIALS" >"$HOME/provider""#;
    repo.sandbox.script("terraform", stand_in);
    let mut served = |terraform: &str, provider: &str| {
        repo.write(
            "a/.terraform.lock.hcl",
            format!(
                "provider \"example.com/hashicorp/google\" {{\n  version     = \"{provider}\"\n}}\n"
            ),
        );
        repo.sandbox.set("VERSION", terraform);
        repo.tfo("plan").success();
        ["backend", "provider"].map(|file| {
            let text = repo.sandbox.read(file);
            let tokens: Vec<_> = text
                .lines()
                .filter(|token| {
                    repo.h
                        .token_owner(token)
                        .is_some_and(|owner| owner == names::TERRAFORM)
                })
                .collect();
            assert!(
                text.contains("invalid TokenURL") || tokens.len() == 2 && tokens[0] != tokens[1],
                "{text}"
            );
            !tokens.is_empty()
        })
    };
    assert_eq!(served("1.5.7", "4.58.0"), [true, true]);
    // A Terraform or provider version that is new enough gets the usual credential file, which this
    // old library would refuse.
    assert_eq!(served("1.5.7", "4.59.0"), [true, false]);
    assert_eq!(served("1.6.0", "3.90.1"), [false, true]);
}

#[test]
fn a_scope_beyond_cloud_platform_is_granted_and_the_others_mint_nothing() {
    let Some(repo) = tool("jq").and(tool("curl")).and_then(|_| Repo::new()) else {
        return;
    };
    let ask = r#"for scope in devstorage.read_write userinfo.email drive drive; do
  curl -sf "$(jq -r .token_url "$GOOGLE_CREDENTIALS")" --data-urlencode "scope=https://www.googleapis.com/auth/$scope" \
    --data-urlencode "subject_token@$(jq -r .credential_source.file "$GOOGLE_CREDENTIALS")" | jq -r .access_token
done >"$HOME/tokens""#;
    repo.module("p/a", &running("asks", "", ask));
    repo.apply();
    let scopes: Vec<_> = repo
        .sandbox
        .read("tokens")
        .lines()
        .map(|token| {
            repo.h
                .token_scopes(token)
                .unwrap()
                .join(" ")
                .replace("https://www.googleapis.com/auth/", "")
        })
        .collect();
    assert_eq!(
        scopes,
        [
            "cloud-platform userinfo.email",
            "cloud-platform userinfo.email",
            "drive",
            "drive"
        ]
    );
    assert_eq!(repo.mints(), 2);
}

#[test]
fn an_id_token_with_no_target_is_warned_of() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.sandbox.script("terraform", "");
    let block = "data \"google_service_account_id_token\" \"t\" {\n  target_audience = \"x\"\n}";
    repo.write("a/main.tf", block);
    repo.write(
        "b/main.tf",
        block.replace("target_audience", "target_service_account"),
    );
    assert_eq!(
        said(&repo.tfo("output").success()),
        "tfo: warning: a: `google_service_account_id_token` can't use tfo's credentials directly; set its `target_service_account`"
    );
}

#[test]
fn the_version_is_remembered_only_for_the_same_program() {
    let Some(repo) = Repo::with_manifest("") else {
        return;
    };
    repo.module(
        "a",
        &running("copies", "", r#"cp "$GOOGLE_CREDENTIALS" "$HOME/used""#),
    );
    repo.tfo("init").success();
    let used = || {
        repo.tfo("apply --auto-approve -- -replace=terraform_data.copies")
            .success();
        serde_json::from_str::<serde_json::Value>(&repo.sandbox.read("used")).unwrap()["type"]
            .take()
    };
    assert_eq!(used(), "external_account");
    let remembered = repo.read("a/.terraform/tfo-version");
    let (key, _) = remembered.rsplit_once(' ').unwrap();
    repo.write("a/.terraform/tfo-version", format!("{key} 1.5."));
    assert_eq!(used(), "authorized_user");
    repo.write("a/.terraform/tfo-version", format!("{key}0 1.5."));
    assert_eq!(used(), "external_account");
}
