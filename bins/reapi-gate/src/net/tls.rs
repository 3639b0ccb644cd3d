//! Builds TLS settings from certificates and keys, for connections from callers and to backends.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use hallpass_core::internal::pem::Pem;
use hallpass_core::{Error, Result};
use rustls::crypto::aws_lc_rs::default_provider;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

pub(crate) fn acceptor(folder: &Path, cert_file: &str, key_file: &str) -> Result<TlsAcceptor> {
    let (chain, key) = (
        certificates(&folder.join(cert_file))?,
        private_key(&folder.join(key_file))?,
    );
    let mut config = ServerConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| unusable(cert_file, error))?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}

/// Trusts `ca_file`, else the system's roots. `own` names a client certificate and its key.
pub(crate) fn connector(
    server: impl Display,
    ca_file: Option<&Path>,
    folder: &Path,
    own: Option<(&str, &str)>,
) -> Result<TlsConnector> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match ca_file {
        Some(path) => certificates(path)?,
        None => rustls_native_certs::load_native_certs().certs,
    });
    if roots.is_empty() {
        let cause = format!("no certificate authority is trusted for {server}");
        return Err(Error::invalid(cause, "set `upstream_ca_file`"));
    }
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_safe_default_protocol_versions()
        .map_err(|error| unusable(&server, error))?
        .with_root_certificates(roots);
    let mut config = match own {
        Some((cert, key)) => builder
            .with_client_auth_cert(
                certificates(&folder.join(cert))?,
                private_key(&folder.join(key))?,
            )
            .map_err(|error| unusable(cert, error))?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = Pem::read(path, path.display())?.certificates()?;
    Ok(all.into_iter().map(CertificateDer::from).collect())
}

pub(crate) fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let der = Pem::read(path, path.display())?.private_key()?;
    der.try_into().map_err(|_| {
        let cause = format!("{} holds a private key that is damaged", path.display());
        Error::invalid(cause, "copy it again")
    })
}

pub(crate) fn read_pem(path: &Path) -> Result<String> {
    Pem::read(path, path.display()).map(Pem::into_text)
}

fn unusable(what: impl Display, error: rustls::Error) -> Error {
    Error::invalid(
        format!("can't use {what} for TLS: {error}"),
        "check that the key belongs to the certificate",
    )
}
