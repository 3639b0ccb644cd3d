//! Where the user's state lives. The folders follow from the [`Context`] alone, so a process
//! with no `HOME` never writes to a home that it wasn't given.

use std::path::{Path, PathBuf};

use crate::{Context, vars};

/// The folder for settings and the login.
pub(crate) fn config(cx: &Context) -> Option<PathBuf> {
    cx.path(vars::HALLPASS_HOME).or_else(|| {
        let mac = "Library/Application Support";
        platform(cx, (vars::XDG_CONFIG_HOME, ".config"), mac, vars::APPDATA)
    })
}

/// The folder for cached tokens.
pub(crate) fn cache(cx: &Context) -> Option<PathBuf> {
    let chosen = cx.path(vars::HALLPASS_HOME).map(|home| home.join("cache"));
    chosen.or_else(|| {
        let linux = (vars::XDG_CACHE_HOME, ".cache");
        platform(cx, linux, "Library/Caches", vars::LOCALAPPDATA)
    })
}

/// `path` with the home folder for a leading `~`, or `None` if it needs one and there is none.
pub fn expand(cx: &Context, path: &Path) -> Option<PathBuf> {
    match path.strip_prefix("~") {
        Ok(below) => Some(cx.path(vars::HOME)?.join(below)),
        Err(_) => Some(path.to_owned()),
    }
}

fn platform(cx: &Context, xdg: (&str, &str), mac: &str, windows: &str) -> Option<PathBuf> {
    let in_home = |folder| cx.path(vars::HOME).map(|home| home.join(folder));
    let base = if cfg!(windows) {
        cx.path(windows)
    } else if cfg!(target_os = "macos") {
        in_home(mac)
    } else {
        let named = cx.path(xdg.0).filter(|path| path.is_absolute());
        named.or_else(|| in_home(xdg.1))
    };
    Some(base?.join("hallpass"))
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn the_named_home_beats_xdg_which_beats_home() {
        let folders = |vars: &[(&str, &str)]| {
            let cx = Context::from_vars(vars.iter().copied());
            [config(&cx), cache(&cx)].map(|p| p.unwrap_or_default().display().to_string())
        };
        let all = [
            ("HOME", "/h"),
            ("XDG_CACHE_HOME", "/x"),
            ("HALLPASS_HOME", "/p"),
        ];
        assert_eq!(folders(&all), ["/p", "/p/cache"]);
        assert_eq!(folders(&all[..2]), ["/h/.config/hallpass", "/x/hallpass"]);
        assert_eq!(
            folders(&all[..1]),
            ["/h/.config/hallpass", "/h/.cache/hallpass"]
        );
        assert_eq!(folders(&[]), ["", ""]);
    }
}
