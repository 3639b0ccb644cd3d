//! Reads certificates and private keys in PEM format, however they were saved or pasted.

use std::fmt::Display;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use super::{io_error, text};
use crate::{Error, Result};

/// Higher than the usual limit of 1 MiB, which a system's CA bundle can exceed.
const MAX_BYTES: u64 = 16 << 20;

/// PEM text, and what to call it in an error. It has no `Debug`, since it may hold a key.
pub struct Pem {
    text: String,
    origin: String,
}

impl Pem {
    /// Normalizes `text`: removes the indentation that it gets in YAML, and unescapes the line
    /// breaks that it gets in a CI secret.
    pub fn new(text: &str, origin: impl Display) -> Self {
        let text = text.replace("\\r", "\n").replace("\\n", "\n");
        let lines = text.split(['\n', '\r']).map(str::trim);
        Self {
            text: lines
                .filter(|line| !line.is_empty())
                .flat_map(|line| [line, "\n"])
                .collect(),
            origin: origin.to_string(),
        }
    }

    /// Reads a file of up to 16 MiB, whose comments may be in any encoding.
    pub fn read(path: &Path, origin: impl Display) -> Result<Self> {
        let unreadable = |cause: &str| {
            Error::invalid(
                format!("can't read {origin}: {cause}"),
                "check the path and the file",
            )
        };
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|error| match error.kind() {
                ErrorKind::NotFound => Error::invalid(
                    format!("{origin} doesn't exist"),
                    "create it or correct the path",
                ),
                _ => unreadable(&io_error::cause(&error)),
            })?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(unreadable("it is larger than 16 MiB"));
        }
        let text = text::decode(&bytes, &origin);
        let text = text.unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        Ok(Self::new(&text, origin))
    }

    /// The normalized text.
    pub fn into_text(self) -> String {
        self.text
    }

    /// Every certificate, as DER. There is at least one.
    pub fn certificates(&self) -> Result<Vec<Vec<u8>>> {
        match self.blocks(&["CERTIFICATE"])? {
            all if all.is_empty() => Err(self.lacks("certificate", "name a file that does")),
            all => Ok(all),
        }
    }

    /// The first private key, as DER: PKCS#8, PKCS#1 or SEC1.
    pub fn private_key(&self) -> Result<Vec<u8>> {
        if self.text.contains("BEGIN ENCRYPTED") || self.text.contains("4,ENCRYPTED") {
            let cause = format!("{} holds a private key that has a passphrase", self.origin);
            return Err(Error::invalid(cause, "remove it with `openssl pkey`"));
        }
        let keys = self.blocks(&["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"])?;
        let missing = || self.lacks("private key", "name a file that does, without a passphrase");
        keys.into_iter().next().ok_or_else(missing)
    }

    /// Decodes the blocks that have one of `labels`. A damaged one is an error. Blocks with other
    /// labels are skipped.
    fn blocks(&self, labels: &[&str]) -> Result<Vec<Vec<u8>>> {
        const BEGIN: &str = "-----BEGIN ";
        let is_wanted = |block: &&str| {
            block
                .split_once("-----")
                .is_some_and(|(label, _)| labels.contains(&label))
        };
        let decode = |(index, block)| {
            let parsed = ::pem::parse(format!("{BEGIN}{block}"));
            parsed.map(::pem::Pem::into_contents).map_err(|_| {
                let cause = format!(
                    "{}: PEM block {} is cut off or damaged",
                    self.origin,
                    index + 1
                );
                Error::invalid(cause, "copy it again")
            })
        };
        let blocks = self.text.split(BEGIN).skip(1).enumerate();
        blocks
            .filter(|(_, block)| is_wanted(block))
            .map(decode)
            .collect()
    }

    fn lacks(&self, what: &str, next_step: &str) -> Error {
        Error::invalid(format!("{} holds no PEM {what}", self.origin), next_step)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(label: &str, body: &str) -> String {
        format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n")
    }

    #[test]
    fn a_bundle_reads_the_same_however_it_was_pasted() {
        let clean = block("CERTIFICATE", "AQ\nID")
            + "# note\n"
            + &block("X509 CRL", "!")
            + &block("CERTIFICATE", "BA==");
        for line_end in ["\n", "\r\n", "\r", "\n    ", " \n\n", "\\n", "\\r\\n", " "] {
            let pem = Pem::new(&clean.replace('\n', line_end), "f");
            assert_eq!(
                pem.certificates().unwrap(),
                [vec![1, 2, 3], vec![4]],
                "{line_end:?}"
            );
        }
    }

    #[test]
    fn damage_and_passphrases_are_named() {
        let cut = block("CERTIFICATE", "AQID") + "-----BEGIN CERTIFICATE-----\nAQ";
        let errors = [
            Pem::new(&cut, "f").certificates().err(),
            Pem::new(&cut, "f").private_key().err(),
            Pem::new(&block("ENCRYPTED PRIVATE KEY", "AQID"), "f")
                .private_key()
                .err(),
        ];
        assert_eq!(
            errors.map(|error| error.unwrap().reason().to_owned()),
            [
                "f: PEM block 2 is cut off or damaged",
                "f holds no PEM private key",
                "f holds a private key that has a passphrase"
            ]
        );
    }
}
