//! Reads the profiles in `~/.aws/config` and `~/.aws/credentials`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::access_key::AccessKey;
use super::region::region;
use crate::ini::{self, Options};
use crate::internal::text;
use crate::{Context, Error, Result, Secret, home, vars};

const DEFAULT: &str = "default";
const KEY_ID: &str = "aws_access_key_id";
const KEY_SECRET: &str = "aws_secret_access_key";
/// The names of a key's session token, in order of precedence.
const SESSION_TOKEN: [&str; 2] = ["aws_security_token", "aws_session_token"];
/// The names under which tools that write temporary keys note their expiry. AWS defines none.
const SESSION_EXPIRY: [&str; 4] = [
    "x_security_token_expires",
    "aws_expiration",
    "aws_session_expiration",
    "expiration",
];

type Sections = BTreeMap<String, Options>;

/// The contents of AWS's two files. The default is as if neither existed.
#[derive(Default)]
pub struct Profiles {
    in_config: Sections,
    in_credentials: Sections,
    /// The config file's `[services NAME]` sections, which set endpoints.
    services: Sections,
    paths: Vec<PathBuf>,
}

/// One of the two files.
#[derive(Clone, Copy)]
pub(super) enum File {
    Config,
    Credentials,
}

/// One profile, which may have a section in either file, in both or in neither.
#[derive(Clone, Copy)]
pub(super) struct Profile<'a> {
    pub(super) name: &'a str,
    pub(super) all: &'a Profiles,
}

impl Profiles {
    /// Reads both files. One that doesn't exist counts as empty.
    pub fn load(cx: &Context) -> Result<Self> {
        let mut profiles = Self::default();
        if let Some(path) = locate(cx, vars::AWS_CONFIG_FILE, "~/.aws/config")? {
            for (header, options) in read(&path)? {
                let unquoted = |name: &str| name.trim().trim_matches(['"', '\'']).to_owned();
                match header.split_once(char::is_whitespace) {
                    None if header == DEFAULT => profiles.in_config.insert(header, options),
                    Some(("profile", name)) => profiles.in_config.insert(unquoted(name), options),
                    Some(("services", name)) => profiles.services.insert(unquoted(name), options),
                    _ => None,
                };
            }
            profiles.paths.push(path);
        }
        if let Some(path) = locate(cx, vars::AWS_CREDENTIALS_FILE, "~/.aws/credentials")? {
            profiles.in_credentials.extend(read(&path)?);
            profiles.paths.push(path);
        }
        Ok(profiles)
    }

    /// The region that the variables name, or else that of the profile `name`. Without a name, the
    /// profile is the one that the variables select.
    pub fn region(&self, cx: &Context, name: Option<&str>) -> Option<String> {
        let selected = selected_name(cx);
        self.profile(name.or(selected.as_deref())).region(cx)
    }

    /// The profile `name`, or the default one.
    pub(super) fn profile<'a>(&'a self, name: Option<&'a str>) -> Profile<'a> {
        Profile {
            name: name.unwrap_or(DEFAULT),
            all: self,
        }
    }

    pub(super) fn paths(&self) -> &[PathBuf] {
        &self.paths
    }
}

/// The name of the profile that the variables select.
pub(super) fn selected_name(cx: &Context) -> Option<String> {
    vars::AWS_PROFILE.iter().find_map(|name| cx.var(name))
}

impl<'a> Profile<'a> {
    fn section(self, file: File) -> Option<&'a Options> {
        match file {
            File::Config => self.all.in_config.get(self.name),
            File::Credentials => self.all.in_credentials.get(self.name),
        }
    }

    fn get_in(self, file: File, setting: &str) -> Option<&'a str> {
        let value = self.section(file)?.get(setting)?.trim();
        Some(value).filter(|value| !value.is_empty())
    }

    pub(super) fn check_exists(self) -> Result<Self> {
        let section = self
            .section(File::Config)
            .or(self.section(File::Credentials));
        section
            .map(|_| self)
            .ok_or_else(|| self.error("doesn't exist"))
    }

    /// A setting, from the credentials file if both files have it. An empty one counts as unset.
    pub(super) fn get(self, setting: &str) -> Option<&'a str> {
        self.get_in(File::Credentials, setting)
            .or(self.get_in(File::Config, setting))
    }

    pub(super) fn has(self, setting: &str) -> bool {
        self.get(setting).is_some()
    }

    /// The environment variable `variable`, or else `setting`.
    pub(super) fn var_or(self, cx: &Context, variable: &str, setting: &str) -> Option<String> {
        cx.var(variable).or_else(|| self.get(setting).map(bare))
    }

    /// Like [`var_or`](Self::var_or), for a switch. Anything but `true` is false.
    pub(super) fn is_on(self, cx: &Context, variable: &str, setting: &str) -> bool {
        let value = self.var_or(cx, variable, setting);
        value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    pub(super) fn region(self, cx: &Context) -> Option<String> {
        region(cx).or_else(|| self.get("region").map(bare))
    }

    /// The `endpoint_url` of `service` in the `[services]` section that this profile names.
    pub(super) fn service_endpoint(self, service: &str) -> Result<Option<String>> {
        let Some(name) = self.get("services") else {
            return Ok(None);
        };
        let section = self.all.services.get(name);
        let section = section.ok_or_else(|| self.error("names a [services] that doesn't exist"))?;
        // The service's settings are indented lines below its name.
        let lines = section
            .get(service)
            .into_iter()
            .flat_map(|text| text.lines());
        Ok(lines
            .filter_map(|line| line.split_once('='))
            .rfind(|(setting, _)| setting.trim() == "endpoint_url")
            .map(|(_, url)| bare(url)))
    }

    /// Whether either file has at least part of an access key for this profile.
    pub(super) fn mentions_a_key(self) -> bool {
        self.has(KEY_ID) || self.has(KEY_SECRET)
    }

    /// The access key in `file`. Its parts are never combined with those in the other file.
    pub(super) fn key_in(self, file: File) -> Result<Option<AccessKey>> {
        let get = |setting: &str| self.get_in(file, setting).map(bare);
        let Some(id) = get(KEY_ID) else {
            return Ok(None);
        };
        let secret = get(KEY_SECRET).ok_or_else(|| self.half_a_key())?;
        let session = SESSION_TOKEN.into_iter().find_map(get);
        let expiry = SESSION_EXPIRY.into_iter().find_map(get);
        Ok(Some(AccessKey {
            id,
            secret: Secret::new(secret),
            expires_at: session.as_ref().and(expiry).and_then(|at| parse_time(&at)),
            session: session.map(Secret::new),
        }))
    }

    pub(super) fn half_a_key(self) -> Error {
        self.error("has only half of an access key")
    }

    /// The error for a profile with `problem`, which completes a sentence that starts with its name.
    pub(super) fn error(self, problem: &str) -> Error {
        Error::invalid(
            format!("the AWS profile `{}` {problem}", self.name),
            "correct it in ~/.aws/config or ~/.aws/credentials, or choose another",
        )
    }
}

/// Removes a trailing comment and surrounding quotes, for values that can't contain either.
/// botocore keeps them and then fails, while some of AWS's SDKs remove them.
fn bare(value: &str) -> String {
    let comments = [" #", " ;", "\t#", "\t;"].map(|mark| value.find(mark));
    let end = comments.into_iter().flatten().min().unwrap_or(value.len());
    value[..end].trim().trim_matches(['"', '\'']).to_owned()
}

/// Reads RFC 3339, or a date and time with no offset as UTC.
fn parse_time(text: &str) -> Option<Timestamp> {
    let as_utc = || {
        Offset::UTC
            .to_timestamp(text.parse::<DateTime>().ok()?)
            .ok()
    };
    text.parse().ok().or_else(as_utc)
}

/// The path in `variable`, or else `default`, with `~` and variables expanded.
fn locate(cx: &Context, variable: &str, default: &str) -> Result<Option<PathBuf>> {
    let path = cx
        .credential_path(variable)?
        .unwrap_or_else(|| default.into());
    let expanded = path.to_str().map(|text| expand_variables(cx, text).into());
    let path = home::expand(cx, &expanded.unwrap_or(path));
    Ok(path.filter(|path| !path.is_dir()))
}

/// Replaces each `$NAME` and `${NAME}` whose variable is set.
fn expand_variables(cx: &Context, text: &str) -> String {
    let mut parts = text.split('$');
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |done, part| {
        let end = part.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let braced = part.strip_prefix('{').and_then(|part| part.split_once('}'));
        let (name, rest) = braced.unwrap_or(part.split_at(end.unwrap_or(part.len())));
        match cx.var(name) {
            Some(value) => format!("{done}{value}{rest}"),
            None => format!("{done}${part}"),
        }
    })
}

fn read(path: &Path) -> Result<Vec<(String, Options)>> {
    let text = text::read_if_present(path)?.unwrap_or_default();
    ini::sections(&text)
        .map_err(|problem| Error::invalid(format!("{}: {problem}", path.display()), "correct it"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_temporary_key_has_the_expiry_that_is_noted_beside_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("credentials");
        let cx = Context::from_vars([(vars::AWS_CREDENTIALS_FILE, &path)]);
        let token = "aws_session_token = t";
        for (lines, expected) in [
            (
                [
                    token,
                    "x_security_token_expires = 1970-01-01T01:01:00+01:00",
                ],
                Some(60),
            ),
            ([token, "expiration = 1970-01-01 00:01:00"], Some(60)),
            ([token, "expiration = soon"], None),
            (["", "expiration = 1970-01-01 00:01:00"], None),
        ] {
            let text = format!(
                "[default]\n{KEY_ID} = a\n{KEY_SECRET} = b\n{}",
                lines.join("\n")
            );
            std::fs::write(&path, text).unwrap();
            let profiles = Profiles::load(&cx).unwrap();
            let key = profiles.profile(None).key_in(File::Credentials).unwrap();
            let expiry = key.unwrap().expires_at.map(Timestamp::as_second);
            assert_eq!(expiry, expected, "{lines:?}");
        }
    }
}
