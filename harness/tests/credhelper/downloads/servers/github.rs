//! A mock of the hosts from which GitHub serves `example/private`. Like GitHub, it hides the
//! repository from a caller without access, and its storage refuses a request that has two
//! credentials.

use wiremock::{Request, ResponseTemplate};

use super::{header, redirect, status};

pub(crate) const TOKEN: &str = "gho_mock";
pub(crate) const HOSTS: [&str; 5] = [
    "github.com",
    "api.github.com",
    "raw.githubusercontent.com",
    "codeload.github.com",
    LARGE_FILES,
];
const LARGE_FILES: &str = "github-cloud.s3.amazonaws.com";

pub(crate) fn answer(request: &Request) -> ResponseTemplate {
    let (host, given) = (header(request, "host"), header(request, "authorization"));
    let file = |text| status(200).set_body_string(text);
    if host == LARGE_FILES {
        return match (given, request.url.query()) {
            ("", Some(_)) => file("stored"),
            _ => status(400),
        };
    }
    if given != format!("Bearer {TOKEN}") {
        let is_bad_token = host == "api.github.com" && !given.is_empty();
        return status(if is_bad_token { 401 } else { 404 });
    }
    match (host, request.url.path()) {
        ("github.com", "/example/private/archive/v1.tar.gz")
        | ("api.github.com", "/repos/example/private/tarball/v1") => {
            redirect("https://codeload.github.com/example/private/tar.gz/v1")
        }
        ("github.com", "/example/private/raw/v1/large") => {
            redirect(&format!("https://{LARGE_FILES}/1?X-Amz-Signature=0"))
        }
        ("codeload.github.com", "/example/private/tar.gz/v1") => file("archive"),
        ("raw.githubusercontent.com", "/example/private/v1/file") => file("raw"),
        _ => status(404),
    }
}
