//! Random bazelrc files that name the helper, the cell and other hosts.

use fastrand::Rng;

use super::case::pick;
use crate::support::Sandbox;

pub(super) const CELL: &str = "rbe.example";
/// Another vendor's cache, or a host that the files only mention.
pub(super) const OTHER: &str = "cache.vendor.example";
/// Ways to name a remote service, whose host is `A`.
const ENDPOINTS: [(&str, &str); 4] = [
    ("remote_cache", "grpcs://A:443"),
    ("remote_cache", "grpc://A"),
    ("remote_executor", "A"),
    ("bes_backend", "grpcs://stranger.example@A"),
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

fn flag(rng: &mut Rng, name: &str, value: &str) -> String {
    let command = pick(rng, &["common", "build", "build:ci", "  test:a"]);
    let gap = pick(rng, &["=", " ", "\t", " \\\n  "]);
    let quote = pick(rng, &["", "'", "\""]);
    let end = pick(rng, &["", " # a note"]);
    format!("{command} --{name}{gap}{quote}{value}{quote}{end}")
}

/// Writes the files, and returns their lines. The helper is unscoped, so Bazel asks it about every
/// host. With `has_vendor`, [`OTHER`] is a remote service too.
pub(super) fn write(rng: &mut Rng, sandbox: &Sandbox, has_vendor: bool) -> String {
    let helper_flags = ["credential_helper", "experimental_credential_helper"];
    let programs = ["bazel-credhelper", "%workspace%/bin/wrapper", "wrapper"];
    let endpoint = |rng: &mut Rng, host| {
        let (name, value) = pick(rng, &ENDPOINTS);
        flag(rng, name, &value.replace('A', host))
    };
    let (helper_flag, program) = (pick(rng, &helper_flags), pick(rng, &programs));
    let mut lines = vec![
        flag(rng, helper_flag, program),
        pick(rng, &DECOYS).replace('B', OTHER),
        match rng.u8(..3) {
            0 => flag(rng, helper_flag, &format!("{CELL}={program}")),
            _ => endpoint(rng, CELL),
        },
    ];
    if has_vendor {
        lines.push(endpoint(rng, OTHER));
    }
    rng.shuffle(&mut lines);
    let (own, imported) = lines.split_at(rng.usize(..=lines.len()));
    let import = pick(rng, &["import %workspace%/more.rc", "try-import more.rc"]);
    let line_end = pick(rng, &["\n", "\n", "\r\n", "\r"]);
    let own = format!("# Our flags.\n{}\n{import}", own.join("\n"));
    sandbox.write(".bazelrc", own.replace('\n', line_end));
    sandbox.write("more.rc", imported.join("\n").replace('\n', line_end));
    format!("{} with {line_end:?} line ends\n", lines.join("\n"))
}
