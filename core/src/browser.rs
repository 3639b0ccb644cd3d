//! Opens a URL in the user's browser.

use std::process::Stdio;

use crate::platform::Platform;
use crate::{Context, program, vars};

/// Opens `url` with `$BROWSER`, or else with the desktop's own opener. Returns whether one started.
pub(crate) fn open(cx: &Context, url: &str) -> bool {
    commands(cx, url).iter().any(|words| {
        let mut command = program::command(cx, words);
        let child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        child
            .map(|mut child| std::thread::spawn(move || child.wait()))
            .is_ok()
    })
}

/// The commands to try, in order.
fn commands(cx: &Context, url: &str) -> Vec<Vec<String>> {
    let desktop = match cx.platform() {
        Platform::Linux => "xdg-open",
        Platform::Macos => "open",
        // Unlike `cmd /c start`, this doesn't treat the URL's `&` and `%` as shell syntax.
        Platform::Windows => "rundll32 url.dll,FileProtocolHandler",
    };
    // By convention the variable is a list of commands, in which `%s` stands for the URL.
    let chosen = cx.var(vars::BROWSER).unwrap_or_default();
    let mut lines = vec![chosen.as_str()];
    lines.extend(chosen.split(cx.platform().list_separator()));
    lines.push(desktop);
    lines.dedup();
    let with_url = |mut words: Vec<String>| {
        if !words.iter().any(|word| word.contains("%s")) {
            words.push("%s".to_owned());
        }
        words.iter().map(|word| word.replace("%s", url)).collect()
    };
    (lines.into_iter())
        .filter_map(|line| program::split(cx, line, vars::BROWSER).ok())
        .map(with_url)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_variable_comes_before_each_desktops_opener() {
        for (platform, variable, expected) in [
            (
                Platform::Linux,
                "a:b -u=%s",
                "a:b|-u=U, a|U, b|-u=U, xdg-open|U",
            ),
            (Platform::Macos, "", "open|U"),
            (
                Platform::Windows,
                r"C:\b.exe",
                r"C:\b.exe|U, rundll32|url.dll,FileProtocolHandler|U",
            ),
        ] {
            let cx = Context::from_vars([("BROWSER", variable)]).on_platform(platform);
            let lines: Vec<_> = commands(&cx, "U").iter().map(|c| c.join("|")).collect();
            assert_eq!(lines.join(", "), expected);
        }
    }
}
