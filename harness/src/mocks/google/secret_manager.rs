//! Secret Manager's `versions.access`.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::Google;
use crate::plumbing::{Answer, Reply, Request};

pub(crate) fn access(google: &Google, request: &mut Request) -> Answer {
    request.expect("GET")?;
    let segments = request.segments();
    let segments: Vec<_> = segments.iter().map(String::as_str).collect();
    let [_, _, project, _, secret, "versions", last] = segments.as_slice() else {
        return Err(Reply::not_found());
    };
    let version = last.strip_suffix(":access").ok_or_else(Reply::not_found)?;
    let name = format!("projects/{project}/secrets/{secret}");
    request.call.target = Some(name.clone());
    let caller = google.authenticate(request, &[])?;
    let missing = || {
        Reply::api_error(
            404,
            format!("Secret [{name}] not found or has no versions."),
        )
    };
    let stored = google.secrets.get(&name).ok_or_else(missing)?;
    if !stored.readers.contains(&caller) {
        return Err(Reply::api_error(
            403,
            format!(
                "Permission 'secretmanager.versions.access' denied for resource '{name}/versions/{version}' (or it may not exist)."
            ),
        ));
    }
    let number = if version == "latest" {
        stored.versions.len()
    } else {
        version.parse().unwrap_or(0)
    };
    let data = number
        .checked_sub(1)
        .and_then(|index| stored.versions.get(index))
        .ok_or_else(missing)?;
    let checksum = crc32c::crc32c(data) ^ u32::from(request.behavior.corrupt_secrets);
    Ok(Reply::json(
        200,
        &json!({
            "name": format!("{name}/versions/{number}"),
            "payload": {"data": BASE64_STANDARD.encode(data), "dataCrc32c": checksum.to_string()},
        }),
    ))
}

impl Google {
    pub(crate) fn set_secret(&mut self, project: &str, name: &str, value: &[u8], readers: &[&str]) {
        if !value.is_empty() {
            self.issued
                .remember(String::from_utf8_lossy(value).into_owned());
        }
        let name = format!("projects/{project}/secrets/{name}");
        let stored = self.secrets.entry(name).or_default();
        stored.versions.push(value.to_vec());
        stored.readers = readers.iter().map(|&who| who.to_owned()).collect();
    }
}
