//! What the user's Terraform CLI config and environment say about installing providers.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use hallpass_core::{Context, home};
use regex_lite::{Captures, Regex};
use sha2::{Digest, Sha256};

use super::package::{Release, children};
use super::tokens;
use crate::{disk, vars};

pub(super) struct CliConfig {
    /// The user's own plugin cache.
    pub(super) plugin_cache: Option<PathBuf>,
    /// Whether the user lets Terraform use a cached provider whose checksum isn't in the lock file.
    pub(super) may_break_lock_file: bool,
    /// A hash of the mirrors and registry overrides. Another source may serve another build of the
    /// same version, or sign other checksums.
    pub(super) sources: String,
    /// The folders that Terraform may install from without a download.
    local_mirrors: Vec<PathBuf>,
}

impl CliConfig {
    /// The config that Terraform gets when it runs in `module`, which relative paths start from.
    pub(super) fn read(cx: &Context, module: &Path) -> Self {
        let texts = files(cx)
            .into_iter()
            .filter_map(|file| std::fs::read(module.join(file)).ok());
        let text = String::from_utf8_lossy(&texts.collect::<Vec<_>>().join(&b'\n')).into_owned();
        let all = tokens::split(&text);
        let installation = tokens::blocks(&all, "provider_installation");

        let configured_cache =
            tokens::values(&all, "plugin_cache_dir").find(|path| !path.is_empty());
        let plugin_cache = cx
            .path(vars::PLUGIN_CACHE)
            .or_else(|| configured_cache.map(|path| expand_variables(cx, path).into()));
        let may_break_lock_file = cx
            .var(vars::CACHE_MAY_BREAK_LOCK_FILE)
            .is_some_and(|value| value != "0")
            || tokens::values(&all, "plugin_cache_may_break_dependency_lock_file")
                .any(|value| value == "true");

        let hosts = tokens::blocks(&all, "host");
        let words = installation.iter().chain(&hosts).copied().flatten();
        let sources = words.map(|token| token.text).collect::<Vec<_>>().join("\n");
        let local_mirrors = match installation.first() {
            Some(block) => tokens::values(block, "path").map(PathBuf::from).collect(),
            None => implied_mirrors(cx),
        };
        Self {
            plugin_cache: plugin_cache.map(|path| module.join(path)),
            may_break_lock_file,
            sources: hex::encode(Sha256::digest(sources)),
            local_mirrors: local_mirrors.iter().map(|path| module.join(path)).collect(),
        }
    }

    /// Whether a filesystem mirror has the provider. People often rebuild a provider in such a
    /// mirror without changing its version.
    pub(super) fn is_mirrored_locally(&self, release: &Release) -> bool {
        let mut mirrors = self.local_mirrors.iter();
        mirrors.any(|mirror| mirror.join(release.address()).exists())
    }
}

/// The config files, with the one whose settings win first.
fn files(cx: &Context) -> Vec<PathBuf> {
    if let Some(named) = vars::CLI_CONFIG.into_iter().find_map(|name| cx.path(name)) {
        return vec![named];
    }
    let Some(home) = home::user(cx) else {
        return Vec::new();
    };
    let mut main = vec![home.join(".terraformrc")];
    if crate::terraform::dialect(cx) == crate::code::Dialect::OpenTofu {
        main.insert(0, home.join(".tofurc"));
        main.extend(
            cx.path(vars::XDG_CONFIG_HOME)
                .map(|folder| folder.join("opentofu/tofurc")),
        );
    }
    let mut more: Vec<_> = children(&home.join(".terraform.d"))
        .filter(|path| {
            [".tfrc", ".tfrc.json"]
                .iter()
                .any(|end| disk::file_name(path).ends_with(end))
        })
        .collect();
    more.sort();
    main.into_iter()
        .find(|file| file.exists())
        .into_iter()
        .chain(more)
        .collect()
}

/// The folders that Terraform searches when the config has no `provider_installation` block.
fn implied_mirrors(cx: &Context) -> Vec<PathBuf> {
    let home = home::user(cx).unwrap_or_default();
    let shared = cx
        .var(vars::XDG_DATA_DIRS)
        .unwrap_or("/usr/local/share:/usr/share".to_owned());
    let own = cx
        .path(vars::XDG_DATA_HOME)
        .unwrap_or(home.join(".local/share"));
    let on_linux = std::env::split_paths(&shared)
        .chain([own])
        .map(|data| data.join("terraform"));
    let on_macos =
        [&home, Path::new("/")].map(|top| top.join("Library/Application Support/io.terraform"));
    let everywhere = ["terraform.d".into(), home.join(".terraform.d")];
    let folders = on_linux.chain(on_macos).chain(everywhere);
    folders.map(|folder| folder.join("plugins")).collect()
}

/// Replaces `$NAME` and `${NAME}`, as Terraform does in `plugin_cache_dir`.
fn expand_variables(cx: &Context, text: &str) -> String {
    static VARIABLE: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(r"\$(\w+|\{\w+\})").expect("the pattern is valid"));
    let value = |found: &Captures<'_>| {
        cx.var(found[1].trim_matches(['{', '}']))
            .unwrap_or_default()
    };
    VARIABLE.replace_all(text, value).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> CliConfig {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let cx = Context::from_vars([
            ("TF_CLI_CONFIG_FILE", file.path()),
            ("HOME", Path::new("/home/a")),
        ]);
        CliConfig::read(&cx, Path::new("/module"))
    }

    #[test]
    fn the_users_cache_is_found_in_both_syntaxes() {
        for (text, expected) in [
            (r#"plugin_cache_dir = "$HOME/c""#, Some("/home/a/c")),
            (
                "\u{feff}plugin_cache_dir=\"${HOME}/c\"\r\n",
                Some("/home/a/c"),
            ),
            (r#"{"plugin_cache_dir": "c"}"#, Some("/module/c")),
            (
                "# plugin_cache_dir = \"c\"\n/*\nplugin_cache_dir = \"c\" */",
                None,
            ),
        ] {
            assert_eq!(
                read(text).plugin_cache.as_deref(),
                expected.map(Path::new),
                "{text}"
            );
        }
    }

    #[test]
    fn another_mirror_is_another_source_and_another_token_is_not() {
        let sources = |mirror, token| {
            let installation = format!(
                "provider_installation {{\n network_mirror {{ url = \"https://{mirror}/\" }}\n}}"
            );
            read(&format!(
                "{installation}\ncredentials \"r.example\" {{ token = \"{token}\" }}"
            ))
            .sources
        };
        assert_eq!(sources("a.example", "old"), sources("a.example", "new"));
        assert_ne!(sources("a.example", "old"), sources("b.example", "old"));
    }
}
