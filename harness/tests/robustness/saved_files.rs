//! Files as people save them read like clean ones, and endless input is refused.

use std::time::Duration;

use hallpass_harness::{Harness, Identity, KeyFormat, SubjectSource, names};
use serde_json::{Value, json};

use super::clients::{CELL_REQUEST, MEMORY_CAP, STORAGE_REQUEST, check_each, with_browser};
use crate::support::{Ran, Run, Sandbox, harness, wrapped};

/// Every file is under this folder.
const FOLDER: &str = "Mes données (2)";

type Save = fn(&str) -> Vec<u8>;

const WAYS: [(&str, Save); 8] = [
    ("clean", |text| text.into()),
    ("BOM", |text| format!("\u{feff}{text}").into()),
    ("CRLF", |text| windows(text).into()),
    ("PowerShell", |text| {
        format!("\u{feff}{}", windows(text))
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect()
    }),
    ("UTF-16BE", |text| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(u16::to_be_bytes)
            .collect()
    }),
    ("UTF-16 without a BOM", |text| {
        text.encode_utf16().flat_map(u16::to_le_bytes).collect()
    }),
    ("stray whitespace", |text| {
        format!("\n \t{} \t\n\n", text.replace('\n', " \t\n  ")).into()
    }),
    ("numbers in quotes", |text| {
        text.lines()
            .map(quote_number)
            .collect::<Vec<_>>()
            .join("\n")
            .into()
    }),
];

fn windows(text: &str) -> String {
    format!("{text}\n").replace('\n', "\r\n")
}

/// `"key": 1,` and `key = 1` get quotes around the number.
fn quote_number(line: &str) -> String {
    let value = line.trim_end_matches(',');
    match value.rsplit_once(' ') {
        Some((key, number)) if number.parse::<u64>().is_ok() => {
            format!("{key} \"{number}\"{}", &line[value.len()..])
        }
        _ => line.to_owned(),
    }
}

/// A file that a command reads, and the proof that it was understood.
struct Reader {
    file: &'static str,
    /// Sets up everything but the file, and gives its clean text.
    text: fn(&Harness, &mut Sandbox) -> String,
    line: &'static str,
    stdin: &'static str,
    /// Who owns the access token in the output. With none, the output holds the file's own token.
    owner: Option<&'static str>,
}

fn path(sandbox: &Sandbox, file: &str) -> std::path::PathBuf {
    sandbox.path(FOLDER).join(file)
}

fn named(sandbox: &mut Sandbox, file: &Value) -> String {
    sandbox.set(
        "GOOGLE_APPLICATION_CREDENTIALS",
        path(sandbox, "key é.json"),
    );
    format!("{file:#}")
}

/// Uses an external account whose source is the file `subject`, and gives that file's text.
fn subject(
    harness: &Harness,
    sandbox: &mut Sandbox,
    source: fn(&std::path::Path) -> SubjectSource<'_>,
) -> String {
    let path = path(sandbox, "subject");
    sandbox.use_credentials(&harness.external_account(source(&path)).unwrap());
    sandbox.read(path)
}

const NAMED: Reader = Reader {
    file: "key é.json",
    text: |h, s| named(s, &h.service_account_key(names::CI, KeyFormat::Pkcs8)),
    line: "gcp-auth token",
    stdin: "",
    owner: Some(names::CI),
};

const READERS: &[Reader] = &[
    NAMED,
    Reader {
        text: |h, s| {
            let mut key = h.service_account_key(names::CI, KeyFormat::Pkcs1);
            key["private_key"] = windows(key["private_key"].as_str().unwrap()).into();
            named(s, &key)
        },
        ..NAMED
    },
    Reader {
        text: |h, s| {
            let mut file = h
                .external_account(SubjectSource::Executable(&s.path("response")))
                .unwrap();
            file["service_account_impersonation_url"] = h.impersonation_url(names::CI).into();
            file["service_account_impersonation"] = json!({"token_lifetime_seconds": 1800});
            named(s, &file)
        },
        ..NAMED
    },
    Reader {
        text: |h, s| {
            named(
                s,
                &h.impersonated_service_account(h.authorized_user(names::DEV_A), &[], names::CI),
            )
        },
        ..NAMED
    },
    Reader {
        text: |h, s| named(s, &h.external_account_authorized_user()),
        owner: Some(names::WORKFORCE_USER),
        ..NAMED
    },
    Reader {
        file: "application_default_credentials.json",
        text: |h, _| format!("{:#}", h.authorized_user(names::DEV_B)),
        owner: Some(names::DEV_B),
        ..NAMED
    },
    Reader {
        file: "subject",
        text: |h, s| subject(h, s, |path| SubjectSource::File(path)),
        owner: Some(names::POD),
        ..NAMED
    },
    Reader {
        file: "subject",
        text: |h, s| {
            format!(
                "{:#}",
                subject(h, s, |path| SubjectSource::Executable(path))
                    .parse::<Value>()
                    .unwrap()
            )
        },
        owner: Some(names::POD),
        ..NAMED
    },
    Reader {
        file: "config.toml",
        text: |h, s| {
            s.use_credentials(&h.authorized_user(names::DEV_A));
            format!(
                "version = 1\nimpersonate_service_account = \"{}\"",
                names::CI
            )
        },
        ..NAMED
    },
    Reader {
        file: ".hallpass.toml",
        text: |h, s| {
            s.use_credentials(&h.authorized_user(names::DEV_A));
            let route = "[[routes]]\nhost = \"storage.googleapis.com\"\nsource = \"google\"";
            format!(
                "version = 1\n{route}\nimpersonate_service_account = \"{}\"",
                names::CI
            )
        },
        line: "bazel-credhelper get",
        stdin: STORAGE_REQUEST,
        ..NAMED
    },
    Reader {
        file: "cell token",
        text: |h, s| {
            s.set(
                "GF_REAPI_CREDENTIAL_HELPER_TOKEN_FILE",
                path(s, "cell token"),
            );
            h.cell_token(names::WEB_TENANT, &["cas:Read"], Duration::from_secs(3600))
        },
        line: "bazel-credhelper get",
        stdin: CELL_REQUEST,
        owner: None,
    },
];

impl Reader {
    /// Gives the file's clean text to `write`, then runs the command. Returns that text too.
    fn run(&self, harness: &Harness, write: impl Fn(&std::path::Path, &str)) -> (Ran, String) {
        let mut s = Sandbox::new(harness, Identity::Nobody);
        let folder = s.path(FOLDER);
        std::fs::create_dir(&folder).unwrap();
        s.set("HALLPASS_HOME", &folder)
            .set("CLOUDSDK_CONFIG", &folder);
        s.set("GOOGLE_EXTERNAL_ACCOUNT_ALLOW_EXECUTABLES", "1");
        let text = (self.text)(harness, &mut s);
        write(&folder.join(self.file), &text);
        (
            wrapped(MEMORY_CAP, s.line(self.line).current_dir(folder)).run_with(self.stdin),
            text,
        )
    }
}

#[test]
fn every_file_reads_the_same_however_it_was_saved() {
    let h = harness();
    let cases = READERS.iter().enumerate().flat_map(|(n, reader)| {
        WAYS.map(|(way, save)| (format!("{n} {}: {way}", reader.file), (reader, save)))
    });
    check_each(cases, |(reader, save)| {
        let (ran, text) = reader.run(&h, |path, text| std::fs::write(path, save(text)).unwrap());
        let output = ran.line();
        let words = || output.split([' ', '"']);
        match reader.owner {
            Some(owner) => assert_eq!(words().find_map(|word| h.token_owner(word)).unwrap(), owner),
            None => assert!(words().any(|word| word == text), "{output}"),
        }
    });
}

#[test]
fn stdin_and_the_client_file_read_the_same_however_they_were_saved() {
    let h = harness();
    let Some(s) = with_browser(&h) else { return };
    std::fs::remove_file(s.path("hallpass/config.toml")).unwrap();
    for (way, save) in WAYS {
        let file = s.write(
            path(&s, "client é.json"),
            save(&format!("{:#}", h.oauth_client())),
        );
        s.line("gcp-auth login --client-file")
            .arg(file)
            .run()
            .success();
        let reply = s
            .line("bazel-credhelper get")
            .run_with(save(STORAGE_REQUEST))
            .line();
        assert_eq!(
            reply
                .split([' ', '"'])
                .find_map(|word| h.token_owner(word))
                .unwrap(),
            names::DEV_A,
            "{way}"
        );
    }
}

#[test]
fn endless_input_is_refused_at_the_limit_under_a_memory_cap() {
    let h = harness();
    check_each(
        READERS
            .iter()
            .enumerate()
            .map(|(n, reader)| (format!("{n} {}", reader.file), reader)),
        |reader| {
            let (ran, _) = reader.run(&h, |path, _| {
                let _ = std::fs::remove_file(path);
                std::os::unix::fs::symlink("/dev/zero", path).unwrap();
            });
            let line = ran.error();
            assert!(line.contains("1 MiB"), "{line}");
        },
    );

    let mut s = Sandbox::empty();
    let line = wrapped(
        MEMORY_CAP,
        &s.line("sh -c 'exec bazel-credhelper get < /dev/zero'"),
    )
    .run()
    .error();
    assert!(line.contains("stdin is larger than 1 MiB"), "{line}");
    s.set(
        "GF_REAPI_CREDENTIAL_HELPER_TOKEN",
        h.sign(
            hallpass_harness::Issuer::Tokens,
            json!({"pad": "x".repeat(16 << 10)}),
        ),
    );
    let line = s
        .line("bazel-credhelper get")
        .run_with(CELL_REQUEST)
        .error();
    assert!(line.contains("16 KiB"), "{line}");
}
