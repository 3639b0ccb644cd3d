//! The `multipart/related` body of an upload.

/// The contents of the two parts: the object's description, then its data.
pub(super) fn parts<'a>(content_type: &str, body: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let boundary = content_type
        .strip_prefix("multipart/related")?
        .split_once("boundary=")?
        .1;
    let boundary = boundary.split(';').next()?.trim_matches(['"', '\'']);
    let delimiter = format!("\r\n--{boundary}");
    let part = |rest| split(split(rest, "\r\n\r\n")?.1, &delimiter);
    let (description, rest) = part(split(body, &delimiter[2..])?.1)?;
    let (data, rest) = part(rest)?;
    rest.starts_with(b"--").then_some((description, data))
}

fn split<'a>(bytes: &'a [u8], at: &str) -> Option<(&'a [u8], &'a [u8])> {
    let index = bytes
        .windows(at.len())
        .position(|window| window == at.as_bytes())?;
    Some((&bytes[..index], &bytes[index + at.len()..]))
}
