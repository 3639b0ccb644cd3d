//! gcloud's active configuration, read without running gcloud.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::cache::Key;
use crate::internal::text;
use crate::{Context, Result, vars};

/// The `[auth]` properties that name a file whose contents decide the identity.
const FILE_OVERRIDES: [&str; 2] = ["auth_credential_file_override", "auth_access_token_file"];

pub(in crate::google) struct GcloudConfig {
    pub(in crate::google) name: String,
    folder: PathBuf,
    /// By `section_name`, which is also how their variables are spelled.
    properties: BTreeMap<String, String>,
}

impl GcloudConfig {
    pub(in crate::google) fn folder(cx: &Context) -> Option<PathBuf> {
        cx.path(vars::GCLOUD_CONFIG)
            .or_else(|| match cfg!(windows) {
                true => Some(cx.path(vars::APPDATA)?.join("gcloud")),
                false => Some(cx.path(vars::HOME)?.join(".config/gcloud")),
            })
    }

    pub(super) fn load(cx: &Context) -> Result<Option<Self>> {
        let Some(folder) = Self::folder(cx) else {
            return Ok(None);
        };
        let name = match cx.var(vars::GCLOUD_CONFIG_NAME) {
            Some(name) => Some(name),
            None => text::read_if_present(&folder.join("active_config"))?,
        };
        let name = name
            .as_deref()
            .map(str::trim)
            .filter(|name| !name.is_empty())
            .unwrap_or("default");
        let file = text::read_if_present(&folder.join(format!("configurations/config_{name}")))?;
        let mut properties = parse_ini(&file.unwrap_or_default());
        for variable in cx.vars().filter_map(|(name, _)| name.to_str()) {
            if let Some(property) = variable.strip_prefix(vars::GCLOUD_PREFIX)
                && let Some(value) = cx.var(variable)
            {
                properties.insert(property.to_ascii_lowercase(), value);
            }
        }
        Ok(Some(Self {
            name: name.to_owned(),
            folder,
            properties,
        }))
    }

    pub(super) fn get(&self, property: &str) -> Option<&str> {
        self.properties.get(property).map(String::as_str)
    }

    /// Whether an `[auth]` property makes gcloud use something other than its account.
    pub(super) fn has_credential_override(&self) -> bool {
        FILE_OVERRIDES
            .iter()
            .chain(&["auth_access_token"])
            .any(|name| self.get(name).is_some())
    }

    pub(in crate::google) fn quota_project(&self) -> Option<String> {
        // The upper-case values are gcloud's own modes, not projects.
        let project = self.get("billing_quota_project")?;
        (!project.starts_with(char::is_uppercase)).then(|| project.to_owned())
    }

    pub(super) fn key(&self) -> Key {
        let mut key = Key::default().with("gcloud", self.folder.as_os_str().as_encoded_bytes());
        for (name, value) in &self.properties {
            if name == "core_account"
                || name.starts_with("auth_")
                || name.ends_with("_iamcredentials")
            {
                key = key.with(name, value);
            }
            if FILE_OVERRIDES.contains(&name.as_str()) {
                key = key.with("contents", text::read(value.as_ref()).unwrap_or_default());
            }
        }
        key
    }
}

/// The part of Python's `configparser` syntax that gcloud's properties use.
fn parse_ini(text: &str) -> BTreeMap<String, String> {
    let mut properties = BTreeMap::new();
    let mut section = "";
    for line in text
        .lines()
        .map(str::trim)
        .filter(|line| !line.starts_with(['#', ';']))
    {
        if let Some(name) = line
            .strip_prefix('[')
            .and_then(|rest| rest.strip_suffix(']'))
        {
            section = name;
        } else if let Some((name, value)) = line.split_once(['=', ':'])
            && !value.trim().is_empty()
        {
            properties.insert(
                format!("{section}_{}", name.trim().to_ascii_lowercase()),
                value.trim().to_owned(),
            );
        }
    }
    properties
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_key_follows_the_account_and_the_auth_overrides_but_not_the_project() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("configurations")).unwrap();
        std::fs::write(folder.path().join("active_config"), "work\n").unwrap();
        let ini = "[compute]\naccount = no\n[core]\n# account = old\naccount = a@example.com\n";
        std::fs::write(folder.path().join("configurations/config_work"), ini).unwrap();
        let load = |name: &str| {
            let vars = [
                ("CLOUDSDK_CONFIG", folder.path().to_str().unwrap()),
                (name, "b"),
            ];
            GcloudConfig::load(&Context::from_vars(vars))
                .unwrap()
                .unwrap()
        };

        let plain = load("OTHER");
        assert_eq!(plain.get("core_account"), Some("a@example.com"));
        assert_eq!(load("CLOUDSDK_CORE_ACCOUNT").get("core_account"), Some("b"));
        assert_eq!(
            load("CLOUDSDK_ACTIVE_CONFIG_NAME").get("core_account"),
            None
        );
        let same_key = |name| load(name).key().to_hex() == plain.key().to_hex();
        assert!(same_key("CLOUDSDK_CORE_PROJECT"));
        assert!(!same_key("CLOUDSDK_CORE_ACCOUNT"));
        assert!(!same_key("CLOUDSDK_AUTH_IMPERSONATE_SERVICE_ACCOUNT"));
    }
}
