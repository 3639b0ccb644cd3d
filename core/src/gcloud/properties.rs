//! gcloud's properties, read as gcloud reads them and without running it.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use url::Url;

use crate::context::{http_url, refuse_pasted};
use crate::internal::text;
use crate::platform::Platform;
use crate::{Context, Error, ErrorKind, Result, home, ini, program, vars};

const UNIVERSE: &str = "googleapis.com";
const DEFAULT: &str = "default";
/// The name of gcloud's special configuration, which has no file.
const NONE: &str = "NONE";

/// gcloud's properties. Environment variables override the active configuration, which overrides
/// the installation's file.
#[derive(Clone)]
pub(crate) struct Properties {
    cx: Context,
    /// The name of the active configuration.
    pub(crate) name: String,
    /// The values in the files, by `section/name`.
    stored: BTreeMap<String, String>,
}

impl Properties {
    pub(crate) fn load(cx: &Context) -> Result<Self> {
        let folder = folder(cx);
        let name = active_name(cx, folder.as_deref())?;
        let active = folder
            .filter(|_| name != NONE)
            .map(|folder| folder.join(format!("configurations/config_{name}")));
        let mut stored = BTreeMap::new();
        for path in installation_file(cx).into_iter().chain(active) {
            let text = text::read_if_present(&path)?.unwrap_or_default();
            stored.extend(ini::parse(&text).map_err(|problem| {
                let cause = format!("{}: {problem}", path.display());
                Error::invalid(cause, "correct it, since gcloud can't read it either")
            })?);
        }
        Ok(Self {
            cx: cx.clone(),
            name,
            stored,
        })
    }

    /// Loads the properties for use with credentials that may not come from gcloud. Such
    /// credentials must work whatever state gcloud is in, so its files are ignored if they can't be
    /// read or are for a universe other than googleapis.com.
    pub(crate) fn ambient(cx: &Context) -> Self {
        let loaded = Self::load(cx).and_then(|all| all.check_universe().map(|()| all));
        loaded.unwrap_or_else(|error| {
            let line = format!("gcloud's configuration is ignored: {}", error.reason());
            match error.kind() {
                // No warning: in a container, the user's home folder often belongs to root.
                ErrorKind::Io => cx.debug(line),
                _ => cx.warn_once(line),
            }
            Self {
                cx: cx.clone(),
                name: NONE.to_owned(),
                stored: BTreeMap::new(),
            }
        })
    }

    /// The value of `section/name`. An empty environment variable clears the value in a file.
    pub(crate) fn get(&self, property: &str) -> Option<String> {
        match variable(property) {
            name if self.cx.has_var(&name) => self.cx.var(&name),
            _ => self
                .stored
                .get(property)
                .map(|value| value.trim().to_owned())
                .filter(|value| !value.is_empty()),
        }
    }

    /// A property that names a file of credentials.
    pub(crate) fn path(&self, property: &str) -> Result<Option<String>> {
        let Some(path) = self.get(property) else {
            return Ok(None);
        };
        let origin = self.origin(property);
        if path.starts_with(['"', '\'']) {
            let cause = format!("{origin} is in quotes, which gcloud takes as part of the path");
            return Err(Error::invalid(cause, "remove them"));
        }
        refuse_pasted(&path, &origin).map(|()| Some(path))
    }

    /// A property that holds an HTTP URL.
    pub(crate) fn url(&self, property: &str) -> Result<Option<Url>> {
        self.get(property)
            .map(|value| http_url(&value, &self.origin(property)))
            .transpose()
    }

    /// Describes where the property's value comes from, for an error message.
    pub(crate) fn origin(&self, property: &str) -> String {
        match variable(property) {
            name if self.cx.has_var(&name) => name,
            _ => format!("gcloud's `{property}`"),
        }
    }

    /// All properties, as the `CLOUDSDK_` variables that would set them. The value is `None` for a
    /// stored property that an empty variable clears.
    pub(crate) fn as_variables(&self) -> BTreeMap<String, Option<String>> {
        let names = self.cx.vars().filter_map(|(name, _)| name.to_str());
        let given = names
            .filter(|name| name.starts_with(vars::GCLOUD_PREFIX))
            .filter_map(|name| Some((name.to_owned(), Some(self.cx.var(name)?))));
        let stored = self
            .stored
            .keys()
            .map(|name| (variable(name), self.get(name)));
        stored.chain(given).collect()
    }

    /// Refuses a configuration for another universe, such as a sovereign cloud. We would send its
    /// tokens to googleapis.com.
    pub(crate) fn check_universe(&self) -> Result<()> {
        const PROPERTY: &str = "core/universe_domain";
        match self.get(PROPERTY) {
            Some(other) if other != UNIVERSE => Err(Error::invalid(
                format!(
                    "{} names the universe `{other}`, which isn't supported",
                    self.origin(PROPERTY)
                ),
                format!("use a configuration for {UNIVERSE}"),
            )),
            _ => Ok(()),
        }
    }
}

/// The variable that overrides `section/name`.
pub(crate) fn variable(property: &str) -> String {
    format!(
        "{}{}",
        vars::GCLOUD_PREFIX,
        property.replace('/', "_").to_ascii_uppercase()
    )
}

/// Where gcloud keeps the user's configurations and logins.
pub(crate) fn folder(cx: &Context) -> Option<PathBuf> {
    cx.path(vars::GCLOUD_CONFIG)
        .or_else(|| match cx.platform() {
            Platform::Windows => Some(home::app_data(cx)?.join("gcloud")),
            Platform::Linux | Platform::Macos => Some(home::user(cx)?.join(".config/gcloud")),
        })
}

/// The file that `gcloud config set --installation` writes.
fn installation_file(cx: &Context) -> Option<PathBuf> {
    let program = fs::canonicalize(program::find(cx, "gcloud")?).ok()?;
    let root = program.parent()?.parent()?;
    root.join(".install")
        .is_dir()
        .then(|| root.join("properties"))
}

fn active_name(cx: &Context, folder: Option<&Path>) -> Result<String> {
    if let Some(name) = cx.var(vars::GCLOUD_CONFIG_NAME) {
        return Ok(name);
    }
    let Some(path) = folder.map(|folder| folder.join("active_config")) else {
        return Ok(DEFAULT.to_owned());
    };
    let is_valid = |name: &str| {
        name.starts_with(|c: char| c.is_ascii_lowercase())
            && name
                .bytes()
                .all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-'))
    };
    match text::read_if_present(&path)?.unwrap_or_default().trim() {
        "" => Ok(DEFAULT.to_owned()),
        name if name == NONE || is_valid(name) => Ok(name.to_owned()),
        _ => Err(Error::invalid(
            format!("{} doesn't hold a configuration's name", path.display()),
            "put there the NAME of one of the configurations/config_NAME files beside it",
        )),
    }
}
