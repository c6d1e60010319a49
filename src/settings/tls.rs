//! The `[tls]` section, and the certificate files that it names.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use turnstr_actors::certificates::{self, Certified, can_be_ordered};
use turnstr_actors::settings::Acme;
use turnstr_actors::{clock, section};
use turnstr_protocol::policy::Policy;
use turnstr_protocol::units::span::Span;

section!(Tls {
    listen: Option<SocketAddr> = None,
    certificates: Vec<CertificateFiles> = Vec::new(),
    hsts: Span = Span::of(0),
    acme: Acme = Acme::default(),
});

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CertificateFiles {
    chain: PathBuf,
    key: PathBuf,
}

/// What came of reading the files. Each remark starts with its key.
#[derive(Default)]
pub struct Shelved {
    pub certificates: Vec<Arc<Certified>>,
    pub faults: Vec<String>,
    /// Faults too, but the other hosts are served in spite of them.
    pub lapses: Vec<String>,
    pub warnings: Vec<String>,
}

impl Tls {
    pub(super) fn start_paths_from(&mut self, folder: &Path) {
        let files =
            self.certificates.iter_mut().flat_map(|files| [&mut files.chain, &mut files.key]);
        for path in files.chain(&mut self.acme.ca_file) {
            *path = folder.join(&path);
        }
    }

    pub(super) fn read(&self, policy: Option<&Policy>) -> Shelved {
        let mut shelved = Shelved::default();
        if self.listen.is_none() {
            if *self != Self::default() {
                shelved
                    .faults
                    .push("tls.listen: name the address for https, such as 0.0.0.0:443".into());
            }
            return shelved;
        }
        shelved.faults.extend(certificates::check(&self.acme).err());
        for (index, files) in self.certificates.iter().enumerate() {
            shelved.add(&format!("tls.certificates[{index}]"), files);
        }
        if let Some(policy) = policy.filter(|_| shelved.faults.is_empty()) {
            self.check_cover(policy, &mut shelved);
        }
        shelved
    }

    fn check_cover(
        &self,
        policy: &Policy,
        Shelved { certificates, faults, warnings, .. }: &mut Shelved,
    ) {
        let hosts = policy.https_hosts();
        if hosts.is_empty() {
            faults.push(
                "tls.listen: no origin is https; set server.public_url to the https:// address"
                    .into(),
            );
        }
        let default_name = policy.own_origins().first().map_or("", |origin| origin.host());
        for (host, is_served) in hosts {
            let mut covering = certificates.iter().filter(|certificate| certificate.covers(&host));
            let (is_covered, remedy) = if can_be_ordered(&host) {
                (self.acme.is_enabled() || covering.next().is_some(), "add one, or set tls.acme")
            } else {
                // A client does not name an address in its handshake.
                let is_covered = covering.any(|certificate| certificate.covers(default_name));
                (is_covered, "an address must be in the certificate of server.public_url")
            };
            if !is_covered {
                let remarks = if is_served { &mut *faults } else { &mut *warnings };
                remarks.push(format!("tls.certificates: none covers https://{host}; {remedy}"));
            }
        }
    }
}

impl Shelved {
    fn add(&mut self, key: &str, CertificateFiles { chain, key: key_file }: &CertificateFiles) {
        let certificate = match Certified::read(chain, key_file) {
            Ok(certificate) => certificate,
            Err(why) => return self.faults.push(format!("{key}: {why}")),
        };
        let (now, chain) = (clock::now(), chain.display());
        let [begins, ends] = [certificate.begins_at, certificate.expires_at].map(clock::date);
        if now > certificate.expires_at {
            self.lapses.push(format!("{key}: {chain} expired at {ends}; renew it"));
        } else if now < certificate.begins_at {
            self.lapses.push(format!("{key}: {chain} is not valid before {begins}"));
        } else if certificate.is_overdue(now) {
            self.warnings.push(format!("{key}: {chain} expires at {ends}; renew it"));
        }
        self.certificates.push(certificate.into());
    }
}
