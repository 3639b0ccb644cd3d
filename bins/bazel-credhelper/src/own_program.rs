//! This program's name, and how to recognize the program in a `--credential_helper` flag.

use std::path::Path;

use hallpass_core::internal::text;
use hallpass_core::{Context, program};

pub(crate) const PROGRAM: &str = "bazel-credhelper";

/// Whether `name` runs this helper: directly, through a link, or through a script that mentions it.
pub(crate) fn is_this_helper(cx: &Context, workspace: &Path, name: &str) -> bool {
    if name.contains(PROGRAM) {
        return true;
    }
    let Some(path) = program::find_in(cx, workspace, &name.replacen("%workspace%", ".", 1)) else {
        return false;
    };
    let real_name = |path: &Path| Some(path.canonicalize().ok()?.file_name()?.to_owned());
    let own_name = std::env::current_exe().ok().and_then(|own| real_name(&own));
    own_name.is_some() && real_name(&path) == own_name
        || text::read(&path).is_ok_and(|script| script.contains(PROGRAM))
}

#[cfg(test)]
mod tests {
    use hallpass_core::platform::Platform;

    use super::*;

    #[test]
    fn a_batch_file_that_wraps_the_helper_is_recognized_on_windows() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text| std::fs::write(folder.path().join(name), text).unwrap();
        write("wrapper.cmd", "@bazel-credhelper.exe %*\r\n");
        write("other.cmd", "@echo {}\r\n");
        let cx = Context::from_vars([("Path", folder.path())]).on_platform(Platform::Windows);
        for (name, expected) in [
            (r"C:\tools\bazel-credhelper.exe", true),
            ("%workspace%/wrapper.cmd", true),
            ("wrapper", true),
            ("other", false),
        ] {
            assert_eq!(is_this_helper(&cx, folder.path(), name), expected, "{name}");
        }
    }
}
