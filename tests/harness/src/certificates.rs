//! Certificates for TLS, made afresh for each test.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair};
use tempfile::TempDir;

/// A certificate authority, with a folder for the files that it issues.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    folder: TempDir,
}

/// The paths of a certificate and its key, both PEM. It serves for a server or a client.
pub struct Identity {
    pub certificate: String,
    pub key: String,
}

impl Authority {
    /// Makes an authority that nothing else trusts.
    pub fn generate() -> Self {
        let (mut parameters, key) = describe(&format!("authority {}", fastrand::u64(..)), &[]);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let certificate = parameters.self_signed(&key).expect("signing a certificate");
        let folder = TempDir::with_prefix("slotway-test-").expect("creating a scratch folder");
        let authority = Self { issuer: Issuer::new(parameters, key), folder };
        authority.write("ca.pem", &certificate.pem());
        authority
    }

    /// The path of the authority's own certificate.
    pub fn ca_file(&self) -> String {
        self.path("ca.pem")
    }

    /// Issues a certificate for these host names and IP addresses. `name` names its files.
    pub fn issue(&self, name: &str, hosts: &[&str]) -> Identity {
        let (parameters, key) = describe(name, hosts);
        let certificate = parameters.signed_by(&key, &self.issuer).expect("signing a certificate");
        Identity {
            certificate: self.write(&format!("{name}.pem"), &certificate.pem()),
            key: self.write(&format!("{name}.key"), &key.serialize_pem()),
        }
    }

    fn write(&self, name: &str, pem: &str) -> String {
        fs::write(self.path(name), pem).expect("writing a PEM file");
        self.path(name)
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }
}

fn describe(name: &str, hosts: &[&str]) -> (CertificateParams, KeyPair) {
    let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
    let mut parameters = CertificateParams::new(hosts).expect("valid host names");
    // No common name: etcd's JSON gateway turns down a client that has one when users are enabled.
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::OrganizationName, name);
    (parameters, KeyPair::generate().expect("generating a key"))
}
