//! The two mails that the gateway sends. Neither holds any text of a user's.

use std::sync::Arc;
use std::time::Duration;

use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::{Address, AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use tokio::sync::Semaphore;
use turnstr_protocol::forwarded::subscriber;
use turnstr_protocol::{Code, Refusal};

use crate::limiter::Quota;
use crate::observe::{Caller, Metrics};
use crate::settings::Mail;
use crate::{Config, net};

const MAX_SENDING: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, Hash)]
pub(crate) enum Letter {
    Confirm,
    Recover,
}

impl Letter {
    pub fn page(self) -> &'static str {
        match self {
            Self::Confirm => "/confirm",
            Self::Recover => "/recover",
        }
    }

    fn subject_and_lead(self) -> (&'static str, &'static str) {
        match self {
            Self::Confirm => (
                "Confirm your recovery email",
                "Open this link to make this address your recovery email:",
            ),
            Self::Recover => (
                "Recover your account",
                "Open this link to add a new Nostr key to your account.\nIt recovers the account, not the lost key:",
            ),
        }
    }
}

type Transport = AsyncSmtpTransport<Tokio1Executor>;

impl Mail {
    /// Errors never repeat the URL, which can hold a password.
    fn parse(&self) -> Result<Option<(Transport, Mailbox)>, &'static str> {
        let (url, from) = match (&self.smtp_url, &self.from) {
            (None, None) => return Ok(None),
            (Some(url), Some(from)) => (url, from),
            (Some(_), None) => return Err("mail.from: mail needs a sender's address"),
            (None, Some(_)) => return Err("mail.smtp_url: mail needs a server to send through"),
        };
        net::init_tls();
        let transport = Transport::from_url(url.expose())
            .map_err(|_| "mail.smtp_url: expected smtps://USER:PASSWORD@HOST, or smtp://HOST:PORT with ?tls=required for STARTTLS")?;
        let from = from
            .trim()
            .parse()
            .map_err(|_| "mail.from: expected an address such as `Sign-in <auth@example.com>`")?;
        Ok(Some((transport.build(), from)))
    }

    pub fn check(&self) -> Result<(), &'static str> {
        self.parse().map(drop)
    }
}

pub(crate) struct Mailer {
    transport: Transport,
    from: Mailbox,
    title: String,
    site: String,
    link_ttl: Duration,
    sending: Arc<Semaphore>,
    per_ip: Quota,
    per_address: Quota,
}

impl Mailer {
    pub fn new(config: &Config, metrics: &Metrics) -> Result<Option<Self>, &'static str> {
        let quota = |rate, message| Quota::new(rate, message, metrics.limited("mail"));
        Ok(config.mail.parse()?.map(|(transport, from)| Self {
            transport,
            from,
            title: config.title.clone(),
            site: config.public_url.to_string(),
            link_ttl: config.mail.link_ttl.0,
            sending: Arc::new(Semaphore::new(MAX_SENDING)),
            per_ip: quota(
                config.mail.per_ip,
                "too many mails were asked for from here; try again later",
            ),
            per_address: quota(
                config.mail.per_address,
                "too many mails were asked for to that address; try again later",
            ),
        }))
    }

    /// Reads an address, and charges a mail to it. Each letter has its own quota, so that confirmations
    /// cannot use up a recovery.
    pub fn admit(&self, caller: &Caller, email: &str, letter: Letter) -> Result<Address, Refusal> {
        let email = email.trim().to_lowercase();
        let is_plain = email.len() <= 254
            && !email.contains(|c: char| c.is_control() || " \"<>[],".contains(c));
        let address = email.parse::<Address>().ok().filter(|_| is_plain);
        let address = address.ok_or_else(|| {
            Code::Malformed.because("`email` is not an address such as name@example.com")
        })?;
        self.per_ip.charge(caller.ip.map(subscriber))?;
        self.per_address.charge((email, letter)).map(|()| address)
    }

    /// Accounts can share an address, so the mail names one by a `key` of its.
    pub fn send(
        &self,
        to: Address,
        letter: Letter,
        token: &str,
        key: &nostr::prelude::PublicKey,
    ) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let ((subject, lead), life) =
            (letter.subject_and_lead(), humantime::format_duration(self.link_ttl));
        let body = format!(
            "{lead}\n\n{}{}#{token}\n\nThe account is that of\n{}\n\nThe link works once, within {life}. If you did not ask for it, ignore this mail.\n",
            self.site,
            letter.page(),
            turnstr_protocol::pubkey::npub(key)
        );
        let message = Message::builder()
            .from(self.from.clone())
            .to(to.into())
            .subject(format!("{subject} at {}", self.title));
        let message = message.message_id(None).header(ContentType::TEXT_PLAIN).body(body);
        let (transport, permit) =
            (self.transport.clone(), self.sending.clone().try_acquire_owned());
        async move {
            let _permit = permit.map_err(|_| failed("too many mails are under way"))?;
            let sending =
                transport.send(message.map_err(|_| failed("the message could not be built"))?);
            match tokio::time::timeout(TIMEOUT, sending).await {
                Ok(Ok(_)) => Ok(()),
                // A server's own words can quote the recipient.
                Ok(Err(error)) => Err(failed(&error.status().map_or_else(
                    || error.to_string(),
                    |code| format!("the server answered {code}"),
                ))),
                Err(_) => Err(failed("the server did not answer in time")),
            }
        }
    }

    /// Returns the fill of the fuller quota.
    pub fn sweep(&self) -> usize {
        self.per_ip.sweep().max(self.per_address.sweep())
    }
}

fn failed(cause: &str) -> Refusal {
    tracing::error!(cause, "a mail could not be sent");
    Code::Unavailable.because("the mail could not be sent; try again later")
}
