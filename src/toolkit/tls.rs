//! Certificates and rustls settings for the listener, the sinks and PostgreSQL.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
};

use rustls::{
    ClientConfig, ConfigBuilder, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme, WantsVerifier,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
    sign::{CertifiedKey, SingleCertAndKey},
};

static SYSTEM_ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots
});

/// The cryptography for rustls. It is passed to each config and never installed as the process's default, so that a
/// program that embeds faultgate can choose its own.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only a C compiler")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Trusts the system's authorities, and those in a PEM file.
pub(crate) fn client(ca_file: Option<&Path>) -> Result<ClientConfig, String> {
    client_with_identity(ca_file, None)
}

/// Like [`client`], and shows a certificate to a server that asks for one.
pub(crate) fn client_with_identity(
    ca_file: Option<&Path>,
    identity: Option<&Identity>,
) -> Result<ClientConfig, String> {
    let builder = client_builder()?.with_root_certificates(roots(true, ca_file)?);
    Ok(match identity {
        Some(Identity(certificate)) => builder.with_client_cert_resolver(certificate.clone()),
        None => builder.with_no_client_auth(),
    })
}

/// A certificate chain and its private key.
pub(crate) struct Identity(Arc<SingleCertAndKey>);

impl Identity {
    /// Reads both from PEM files, and checks that they belong together.
    pub fn read(chain: &Path, key: &Path) -> Result<Self, String> {
        let chain = certificates(chain)?;
        let key = PrivateKeyDer::from_pem_file(key)
            .map_err(|error| format!("cannot read a PEM private key from {}: {error}", key.display()))?;
        let pair = CertifiedKey::from_der(chain, key, &provider())
            .map_err(|error| format!("the key does not go with the certificate: {error}"))?;
        Ok(Self(Arc::new(pair.into())))
    }
}

/// A client that checks less than usual. It verifies the server's certificate chain only if `roots` are given, and
/// the host name only if `check_name` is set as well.
pub(crate) fn lenient_client(roots: Option<RootCertStore>, check_name: bool) -> Result<ClientConfig, String> {
    let verifier = Verifier { roots, check_name, algorithms: provider().signature_verification_algorithms };
    Ok(client_builder()?.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth())
}

fn client_builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, String> {
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())
}

/// The authorities to trust: the system's, those in a PEM file, or both.
pub(crate) fn roots(system: bool, file: Option<&Path>) -> Result<RootCertStore, String> {
    let mut roots = if system { SYSTEM_ROOTS.clone() } else { RootCertStore::empty() };
    if let Some(file) = file {
        for certificate in certificates(file)? {
            roots
                .add(certificate)
                .map_err(|error| format!("{} holds an unusable certificate: {error}", file.display()))?;
        }
    }
    Ok(roots)
}

pub(crate) fn server(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>, String> {
    let Identity(certificate) = Identity::read(chain, key)?;
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| error.to_string())?
        .with_no_client_auth()
        .with_cert_resolver(certificate);
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config))
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(certificates) if certificates.is_empty() => Err(format!("{} holds no PEM certificate", file.display())),
        other => other.map_err(|error| format!("cannot read certificates from {}: {error}", file.display())),
    }
}

#[derive(Debug)]
struct Verifier {
    roots: Option<RootCertStore>,
    check_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if let Some(roots) = &self.roots {
            let own = ParsedCertificate::try_from(own)?;
            verify_server_cert_signed_by_trust_anchor(&own, roots, intermediates, now, self.algorithms.all)?;
            if self.check_name {
                verify_server_name(&own, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, own, signed, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, own, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
