//! A certificate that the gateway can show, with its key.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use turnstr_protocol::Unix;

use crate::base::net::{Certificate, certified_key, covers};
use crate::base::settings::DAY;

pub struct Certified {
    pub(super) key: Arc<CertifiedKey>,
    pub(super) names: Vec<String>,
    pub begins_at: Unix,
    pub expires_at: Unix,
}

impl Certified {
    pub fn read(chain: &Path, key: &Path) -> Result<Self, String> {
        Self::new(certified_key(chain, key)?).ok_or_else(|| {
            format!(
                "the first certificate in {} has no subjectAltName, and clients read no other name",
                chain.display()
            )
        })
    }

    pub(super) fn from_pem(chain: &str, key: &str) -> Option<Self> {
        let chain: Result<_, _> = CertificateDer::pem_slice_iter(chain.as_bytes()).collect();
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok()?;
        let key = rustls::crypto::aws_lc_rs::sign::any_supported_type(&key).ok()?;
        Self::new(CertifiedKey::new(chain.ok()?, key)).filter(|it| it.key.keys_match().is_ok())
    }

    fn new(key: CertifiedKey) -> Option<Self> {
        let first = Certificate::parse(key.cert.first()?)?;
        let (names, (begins_at, expires_at)) = (first.names(), first.validity().into_inner());
        (!names.is_empty()).then(|| Self { key: key.into(), names, begins_at, expires_at })
    }

    /// `host` is in the form that a URL has.
    pub fn covers(&self, host: &str) -> bool {
        self.names.iter().any(|name| covers(name, host.trim_matches(['[', ']'])))
    }

    pub(super) fn lifetime(&self) -> u64 {
        self.expires_at.saturating_sub(self.begins_at)
    }

    pub(super) fn renewal_at(&self) -> Unix {
        self.expires_at - self.lifetime() / 3
    }

    pub(super) fn is_valid(&self, now: Unix) -> bool {
        (self.begins_at..=self.expires_at).contains(&now)
    }

    /// Whether it should have been renewed by now, whoever does that.
    pub fn is_overdue(&self, now: Unix) -> bool {
        now + (self.lifetime() / 4).min(21 * DAY) > self.expires_at
    }
}
