//! The helper's safety rule: a credential goes only to its own service.
//!
//! Each case is a random machine, with routes, bazelrc files and variables, on which every
//! credential holds a different marker. The helper is asked about random URIs, and no marker may
//! appear in a reply for a host other than its owner's. Bazel asks again about the target of a
//! redirect, so a redirect is just one more URI.

mod bazelrc;
mod case;
mod machine;
mod uris;

use std::collections::{BTreeMap, BTreeSet};

use base64::prelude::{BASE64_STANDARD, Engine};
use bazelrc::CELL;
use fastrand::Rng;
use machine::Machine;
use uris::{GRPC_PATH, Uri};

use crate::get;
use crate::support::Ran;

/// The number of machines, unless `HALLPASS_TEST_CASES` says otherwise.
const MACHINES: u64 = 150;
const URIS_PER_MACHINE: usize = 8;

/// The reply, with any HTTP Basic value decoded.
fn readable(ran: &Ran) -> String {
    let encoded = ran.stdout.split("Basic ").skip(1);
    let decoded = encoded.map(|rest| BASE64_STANDARD.decode(rest.split('"').next().unwrap()));
    let decoded = decoded.map(|bytes| String::from_utf8(bytes.unwrap()).unwrap());
    decoded.chain([ran.stdout.clone()]).collect()
}

#[test]
fn no_marker_reaches_another_service() {
    let count = std::env::var("HALLPASS_TEST_CASES").map_or(MACHINES, |n| n.parse().unwrap());
    let mut machine = Machine::start();
    // The first example of each kind of fault.
    let mut faults = BTreeMap::new();
    let (mut existing, mut delivered) = (BTreeSet::new(), BTreeSet::new());
    for seed in 0..count {
        let rng = &mut Rng::with_seed(seed);
        let case = machine.randomize(rng);
        existing.extend(case.markers.iter().map(|marker| marker.name));
        let random = (0..URIS_PER_MACHINE).map(|_| Uri::random(rng, &case));
        let suspects = case
            .suspects
            .iter()
            .map(|(host, path)| Uri::plain(host, path));
        for uri in random.chain(suspects) {
            let ran = get(&machine.sandbox, &uri.text);
            let example = format!("seed {seed}, {:?}\n{}\n{ran}", uri.text, case.description);
            assert!(matches!(ran.code, Some(0 | 1)), "{example}");
            let reply = readable(&ran);
            for marker in &case.markers {
                assert!(!ran.stderr.contains(&marker.text), "{example}");
                if !reply.contains(&marker.text) {
                    continue;
                }
                let Some(fault) = uri.fault(marker) else {
                    delivered.insert(marker.name);
                    continue;
                };
                let kind = format!("{} {fault}", marker.name);
                faults.entry(kind).or_insert_with(|| example.clone());
            }
        }
        let served = get(&machine.sandbox, &format!("https://{CELL}{GRPC_PATH}"));
        if !served.stdout.contains(&machine.cell_token) {
            let example = format!("seed {seed}\n{}\n{served}", case.description);
            faults
                .entry("the cell got no token".to_owned())
                .or_insert(example);
        }
    }
    let kinds = Vec::from_iter(faults.keys().cloned()).join("\n");
    let first = faults.values().next();
    assert!(first.is_none(), "{kinds}\n\nThe first:\n{}", first.unwrap());
    // A helper that gave nothing would pass the checks above.
    existing.retain(|name| !machine::NEVER_SENT.contains(name));
    assert_eq!(delivered, existing);
}
