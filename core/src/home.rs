//! The user's folders. They are derived from the [`Context`] alone, so a process that was given no
//! `HOME` never writes to a home folder.

use std::path::{Path, PathBuf};

use crate::platform::Platform;
use crate::{Context, vars};

/// The user's home folder. On Windows that is `USERPROFILE`, even if a Unix-like shell set `HOME`.
pub fn user(cx: &Context) -> Option<PathBuf> {
    let profile = (cx.platform() == Platform::Windows).then(|| cx.path(vars::USERPROFILE));
    profile.flatten().or_else(|| cx.path(vars::HOME))
}

/// The folder in which Windows programs keep their settings. It is `None` on other platforms.
pub fn app_data(cx: &Context) -> Option<PathBuf> {
    cx.path(vars::APPDATA)
        .filter(|_| cx.platform() == Platform::Windows)
}

/// Replaces a leading `~` with the home folder. It is `None` if there is a `~` and no home folder.
pub fn expand(cx: &Context, path: &Path) -> Option<PathBuf> {
    match path.strip_prefix("~") {
        Ok(below) => Some(user(cx)?.join(below)),
        Err(_) => Some(path.to_owned()),
    }
}

/// Hallpass's folder for settings and logins.
pub(crate) fn config(cx: &Context) -> Option<PathBuf> {
    cx.path(vars::HALLPASS_HOME).or_else(|| {
        let base = match cx.platform() {
            Platform::Linux => xdg(cx, vars::XDG_CONFIG_HOME, ".config"),
            Platform::Macos => Some(user(cx)?.join("Library/Application Support")),
            Platform::Windows => app_data(cx),
        };
        Some(base?.join("hallpass"))
    })
}

/// Hallpass's folder for cached tokens.
pub fn cache(cx: &Context) -> Option<PathBuf> {
    let chosen = cx.path(vars::HALLPASS_HOME).map(|home| home.join("cache"));
    chosen.or_else(|| {
        let base = match cx.platform() {
            Platform::Linux => xdg(cx, vars::XDG_CACHE_HOME, ".cache"),
            Platform::Macos => Some(user(cx)?.join("Library/Caches")),
            Platform::Windows => cx.path(vars::LOCALAPPDATA),
        };
        Some(base?.join("hallpass"))
    })
}

/// The folder that an XDG variable names, or else `default` in the home folder. The XDG
/// specification says to ignore a relative path.
fn xdg(cx: &Context, variable: &str, default: &str) -> Option<PathBuf> {
    let named = cx.path(variable).filter(|path| path.has_root());
    named.or_else(|| Some(user(cx)?.join(default)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_platform_has_its_own_folders() {
        use Platform::{Linux, Macos, Windows};
        let all = [
            ("HOME", "/h"),
            ("UserProfile", "/u"),
            ("AppData", "/roaming"),
            ("LOCALAPPDATA", "/local"),
            ("XDG_CACHE_HOME", "/x"),
            ("HALLPASS_HOME", "/p"),
        ];
        let mac_config = "/h/Library/Application Support/hallpass";
        for (platform, set, expected) in [
            (Linux, 6, ["/h/f", "/p", "/p/cache"]),
            (Linux, 5, ["/h/f", "/h/.config/hallpass", "/x/hallpass"]),
            (
                Linux,
                4,
                ["/h/f", "/h/.config/hallpass", "/h/.cache/hallpass"],
            ),
            (Linux, 0, ["", "", ""]),
            (Macos, 5, ["/h/f", mac_config, "/h/Library/Caches/hallpass"]),
            (Windows, 6, ["/u/f", "/p", "/p/cache"]),
            (Windows, 5, ["/u/f", "/roaming/hallpass", "/local/hallpass"]),
            (Windows, 1, ["/h/f", "", ""]),
        ] {
            let cx = Context::from_vars(all[..set].iter().copied()).on_platform(platform);
            let found = [expand(&cx, Path::new("~/f")), config(&cx), cache(&cx)];
            assert_eq!(
                found.map(Option::unwrap_or_default),
                expected.map(PathBuf::from),
                "{platform:?} with {set} variables"
            );
        }
    }
}
