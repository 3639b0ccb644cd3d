//! Many concurrent callers cause only one token to be minted.

use std::collections::HashSet;
use std::fs::File;
use std::process::Stdio;
use std::time::Duration;

use hallpass_harness::Fault;

use super::clients::{self, Client};
use crate::support::{Ran, wrapped};

const CALLERS: usize = 200;

fn crowd(client: Client) {
    let scene = client.scene();
    // The first caller is still minting when the others arrive.
    scene.harness.fail(
        client.endpoints[0],
        Fault::Delay(Duration::from_millis(500)),
        1,
    );
    // Each waits for the end of one pipe, so that all start together.
    let (gate, opener) = std::io::pipe().unwrap();
    let wait = ["sh", "-c", r#"read -r _; exec "$@" < stdin"#, "-"];
    let start = |number| {
        let output = File::create(scene.sandbox.path(format!("tmp/{number}"))).unwrap();
        let mut command = wrapped(&wait, &scene.command());
        command
            .stdin(Stdio::from(gate.try_clone().unwrap()))
            .stdout(output.try_clone().unwrap())
            .stderr(output);
        (number, command.spawn().unwrap())
    };
    let callers: Vec<_> = (0..CALLERS).map(start).collect();
    drop(opener);

    let finish = |(number, mut caller): (usize, std::process::Child)| {
        let code = caller.wait().unwrap().code();
        Ran {
            code,
            stdout: scene.sandbox.read(format!("tmp/{number}")),
            stderr: String::new(),
        }
    };
    let results: Vec<_> = callers.into_iter().map(finish).collect();
    let tokens: HashSet<_> = results.into_iter().map(|ran| scene.token(ran)).collect();
    assert_eq!(
        (tokens.len(), scene.counts()),
        (1, vec![1; client.endpoints.len()])
    );
}

#[test]
fn two_hundred_callers_of_gcp_auth_cause_one_mint() {
    crowd(clients::IMPERSONATION);
}

#[test]
fn two_hundred_helpers_cause_one_exchange() {
    crowd(clients::HELPER_IN_A_JOB);
}

#[test]
fn two_hundred_ci_steps_cause_one_exchange() {
    crowd(clients::CI_STEP);
}
