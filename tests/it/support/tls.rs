use std::{path::Path, sync::Arc, time::Duration};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

/// A certificate for `localhost`, from an authority made for the occasion. All are PEM.
pub struct Certificate {
    pub authority: String,
    cert: String,
    key: String,
}

impl Certificate {
    pub fn new() -> Self {
        let mut root = CertificateParams::default();
        root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        root.distinguished_name.push(DnType::CommonName, "test authority");
        let root = CertifiedIssuer::self_signed(root, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new(["localhost".to_owned()]).unwrap().signed_by(&key, &root).unwrap();
        Self { authority: root.pem(), cert: cert.pem(), key: key.serialize_pem() }
    }

    /// Puts TLS in front of a plain HTTP server, for clients with a certificate from the same authority. Gives the URL.
    #[allow(deprecated, reason = "ring is the provider that the build has")]
    pub async fn guard(&self, plain_url: &str) -> String {
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let [authority, cert] =
            [&self.authority, &self.cert].map(|pem| CertificateDer::from_pem_slice(pem.as_bytes()).unwrap());
        let mut roots = rustls::RootCertStore::empty();
        roots.add(authority).unwrap();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
        let config = rustls::ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_client_cert_verifier(verifier)
            .with_single_cert(vec![cert], PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap());
        let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config.unwrap()));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("https://localhost:{}", listener.local_addr().unwrap().port());
        let behind = plain_url.trim_start_matches("http://").to_owned();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let (handshake, behind) = (acceptor.accept(stream), behind.clone());
                tokio::spawn(async move {
                    let (mut outer, mut inner) = (handshake.await?, tokio::net::TcpStream::connect(behind).await?);
                    tokio::io::copy_bidirectional(&mut outer, &mut inner).await
                });
            }
        });
        url
    }

    /// Writes `ca.pem`, `cert.pem` and `key.pem`.
    pub fn write_to(&self, folder: &Path) {
        for (name, text) in [("ca.pem", &self.authority), ("cert.pem", &self.cert), ("key.pem", &self.key)] {
            std::fs::write(folder.join(name), text).unwrap();
        }
    }
}

/// An HTTP client that trusts only this certificate's authority.
pub fn client(trusted: Option<&Certificate>) -> reqwest::Client {
    client_builder(trusted).build().unwrap()
}

#[allow(deprecated, reason = "ring is the provider that the build has")]
pub fn client_builder(trusted: Option<&Certificate>) -> reqwest::ClientBuilder {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(
        trusted.map(|trusted| CertificateDer::from_pem_slice(trusted.authority.as_bytes()).unwrap()),
    );
    let tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let tls = tls.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy().timeout(Duration::from_mins(1))
}
