//! The server that mail goes through. Errors never repeat its URL, which can hold a password.

use lettre::message::Mailbox;
use lettre::transport::smtp::extension::ClientId;
use lettre::{Address, AsyncSmtpTransport, Tokio1Executor};
use percent_encoding::percent_decode_str;
use turnstr_protocol::text::quote;
use turnstr_protocol::web::origin::Origin;
use turnstr_protocol::web::outbound::is_loopback;
use url::{Host, Url};

use crate::base::net;
use crate::base::settings::Mail;

const FORMS: &str = "mail.smtp_url: expected smtps://USER:PASSWORD@HOST, or smtp://HOST:PORT with ?tls=required for STARTTLS";

const IN_THE_CLEAR: &str = "mail.smtp_url: its password could cross the network in the clear; use smtps:// or ?tls=required, or accept that with ?tls=off";

pub(super) type Transport = AsyncSmtpTransport<Tokio1Executor>;

pub(super) struct Server {
    pub transport: Transport,
    pub from: Mailbox,
}

impl Server {
    pub fn parse(settings: &Mail, site: Option<&Origin>) -> Result<Option<Self>, String> {
        let (url, from) = match (&settings.smtp_url, &settings.from) {
            (None, None) => return Ok(None),
            (Some(url), Some(from)) => (read_url(url.expose())?, from),
            (Some(_), None) => return Err("mail.from: mail needs a sender's address".into()),
            (None, Some(_)) => {
                return Err("mail.smtp_url: mail needs a server to send through".into());
            }
        };
        let mut from: Mailbox = from
            .trim()
            .parse()
            .map_err(|_| "mail.from: expected an address such as `Sign-in <auth@example.com>`")?;
        from.email = ascii_address(&from.email);
        net::init_tls();
        let mut transport = Transport::from_url(url.as_str()).map_err(|_| FORMS)?;
        // Large relays refuse a greeting that is no domain. A path in the URL names one.
        if url.path().len() <= 1 {
            let is_public = |host: &&str| {
                matches!(Host::parse(host), Ok(Host::Domain(_)))
                    && host.contains('.')
                    && !host.ends_with(".localhost")
            };
            let name = site.map(Origin::host).filter(is_public).unwrap_or(from.email.domain());
            transport = transport.hello_name(ClientId::Domain(name.into()));
        }
        Ok(Some(Self { transport: transport.build(), from }))
    }
}

fn read_url(text: &str) -> Result<Url, String> {
    let mut url = Url::parse(text.trim()).map_err(|_| FORMS)?;
    // lettre would ignore it, and send the password in the clear.
    if let Some((name, _)) = url.query_pairs().find(|(name, _)| name != "tls") {
        return Err(format!(
            "mail.smtp_url: there is no option `{}`; STARTTLS is ?tls=required",
            quote(&name)
        ));
    }
    let host = ascii_domain(&percent_decode_str(url.host_str().ok_or(FORMS)?).decode_utf8_lossy());
    url.set_host(Some(&host)).map_err(|_| FORMS)?;
    let tls = url.query_pairs().next().map(|(_, value)| value.into_owned());
    let is_near = format!("http://{host}").parse().is_ok_and(|host| is_loopback(&host));
    match tls.as_deref() {
        Some("off") if url.scheme() == "smtp" => url.set_query(None),
        Some("required") => {}
        _ if url.scheme() == "smtps" || is_near || url.password().is_none() => {}
        _ => return Err(IN_THE_CLEAR.into()),
    }
    Ok(url)
}

fn ascii_domain(domain: &str) -> String {
    Host::parse(domain)
        .ok()
        .filter(|_| !domain.is_ascii())
        .map_or_else(|| domain.into(), |host| host.to_string())
}

/// With its domain in punycode, which every server takes.
pub(super) fn ascii_address(address: &Address) -> Address {
    Address::new(address.user(), ascii_domain(address.domain())).unwrap_or_else(|_| address.clone())
}

/// Finds what would stop a start.
pub fn check(settings: &Mail) -> Result<(), String> {
    Server::parse(settings, None).map(drop)
}
