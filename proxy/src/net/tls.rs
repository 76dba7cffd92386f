//! Turning the config's certificate files into rustls's settings.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use cacheway_routing::config::{Config, ListenerTls, ServerTls};
use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// All of one config's TLS. Connections keep what they were made with, so new files drop nobody.
#[derive(Default)]
pub struct Tls {
    /// By listener.
    pub acceptors: HashMap<String, TlsAcceptor>,
    pub connectors: HashMap<ServerTls, TlsConnector>,
}

impl Tls {
    /// An error names the setting and the file.
    pub fn load(config: &Config) -> Result<Tls, String> {
        let mut tls = Tls::default();
        for (name, listener) in &config.listeners {
            if let Some(settings) = &listener.tls {
                let failed = |error| format!("listeners.{name}.tls: {error}");
                tls.acceptors.insert(name.clone(), acceptor(settings).map_err(failed)?);
            }
        }
        for (name, pool) in &config.pools {
            if let Some(settings) = &pool.tls
                && !tls.connectors.contains_key(settings)
            {
                let failed = |error| format!("pools.{name}.tls: {error}");
                tls.connectors.insert(settings.clone(), connector(settings).map_err(failed)?);
            }
        }
        Ok(tls)
    }

    /// The files that [`Self::load`] reads.
    pub fn files(config: &Config) -> impl Iterator<Item = &Path> {
        let listeners = config
            .listeners
            .values()
            .flat_map(|listener| &listener.tls)
            .flat_map(|tls| [Some(&tls.cert), Some(&tls.key), tls.client_ca.as_ref()]);
        let pools = config
            .pools
            .values()
            .flat_map(|pool| &pool.tls)
            .flat_map(|tls| [&tls.ca, &tls.cert, &tls.key].map(Option::as_ref));
        listeners.chain(pools).flatten().map(AsRef::as_ref)
    }
}

fn acceptor(settings: &ListenerTls) -> Result<TlsAcceptor, String> {
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?;
    let builder = match &settings.client_ca {
        Some(path) => {
            let verifier =
                WebPkiClientVerifier::builder_with_provider(authorities(path)?.into(), provider())
                    .build();
            builder.with_client_cert_verifier(verifier.map_err(|error| error.to_string())?)
        }
        None => builder.with_no_client_auth(),
    };
    let config =
        builder.with_single_cert(certificates(&settings.cert)?, private_key(&settings.key)?);
    config.map(|config| Arc::new(config).into()).map_err(mismatch)
}

fn connector(settings: &ServerTls) -> Result<TlsConnector, String> {
    let roots = match &settings.ca {
        Some(path) => authorities(path)?,
        None => trusting(rustls_native_certs::load_native_certs().certs)
            .ok_or("this system has no certificate authorities; set `ca`")?,
    };
    let builder = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_root_certificates(roots);
    let mut config = match settings.cert.as_ref().zip(settings.key.as_ref()) {
        Some((cert, key)) => builder
            .with_client_auth_cert(certificates(cert)?, private_key(key)?)
            .map_err(mismatch)?,
        None => builder.with_no_client_auth(),
    };
    // A memcached that checks clients' certificates offers sessions, and by default fails to resume them.
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config).into())
}

fn mismatch(error: rustls::Error) -> String {
    format!("`cert` and `key` can't be used together: {error}")
}

fn authorities(path: &Path) -> Result<RootCertStore, String> {
    trusting(certificates(path)?)
        .ok_or_else(|| format!("{} has no usable certificate", path.display()))
}

fn trusting(certificates: Vec<CertificateDer<'static>>) -> Option<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (!roots.is_empty()).then_some(roots)
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>().ok();
    chain
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| format!("{} has no certificate in PEM form", path.display()))
}

/// The parser's own message could quote a line of the key.
fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| format!("{} has no unencrypted private key in PEM form", path.display()))
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    const MAX_BYTES: u64 = 16 << 20;
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| format!("can't read {}: {error}", path.display()))
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
