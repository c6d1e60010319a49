//! Sending mail, within quotas.

mod messages;
mod server;

use std::sync::Arc;
use std::time::Duration;

use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::{Address, AsyncTransport, Message};
use nostr::prelude::PublicKey;
use tokio::sync::Semaphore;
use turnstr_protocol::units::rate::Rate;
use turnstr_protocol::{Code, Refusal};
use uuid::Uuid;

use self::messages::Wording;
pub(crate) use self::messages::{Letter, Notice};
pub use self::server::check;
use self::server::{Server, Transport, ascii_address};
use crate::base::bounds::{Budget, Claim, Holder, MAILS, Quota};
use crate::base::common::Common;
use crate::base::telemetry::Caller;
use crate::state::store::Account;

const MAX_SENDING: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(15);

/// Of each kind, to one address.
const NOTICE_RATE: Rate = Rate::per(30, 3600);
/// The pause before each try at sending a notice.
const NOTICE_TRIES: [Duration; 3] =
    [Duration::ZERO, Duration::from_secs(5), Duration::from_secs(60)];

pub(crate) struct Mailer {
    transport: Transport,
    from: Mailbox,
    title: String,
    site: String,
    link_ttl: Duration,
    under_way: Arc<Budget>,
    sending: Semaphore,
    per_ip: Quota,
    per_address: Quota,
    notices: Quota,
}

impl Mailer {
    pub fn new(
        Common { config, metrics, shared_counts, .. }: &Common,
    ) -> Result<Option<Self>, String> {
        let quota = |name, rate, message| {
            Quota::new(rate, message, metrics.limited("mail"))
                .shared(name, shared_counts.as_deref())
        };
        Ok(Server::parse(&config.mail, Some(&config.public_url))?.map(
            |Server { transport, from }| Self {
                transport,
                from,
                title: config.ui.title.clone(),
                site: config.public_url.to_string(),
                link_ttl: config.mail.link_ttl.0,
                under_way: metrics.budget("mails under way", MAILS, 16),
                sending: Semaphore::new(MAX_SENDING),
                notices: quota(
                    "mail notices",
                    NOTICE_RATE,
                    "too many notices have gone to that address",
                ),
                per_ip: quota(
                    "mail per_ip",
                    config.mail.per_ip,
                    "too many mails were asked for from here; try again later",
                ),
                per_address: quota(
                    "mail per_address",
                    config.mail.per_address,
                    "too many mails were asked for to that address; try again later",
                ),
            },
        ))
    }

    /// Reads an address, and charges a mail to it. Each letter has its own quota, so that confirmations
    /// cannot use up a recovery.
    pub fn charge(&self, caller: &Caller, email: &str, letter: Letter) -> Result<Address, Refusal> {
        let email = email.trim().to_lowercase();
        let is_plain = email.len() <= 254
            && !email.contains(|c: char| c.is_control() || " \"<>[],".contains(c));
        let address = email.parse::<Address>().ok().filter(|_| is_plain);
        let address = address.ok_or_else(|| {
            Code::Malformed.because("`email` is not an address such as name@example.com")
        })?;
        self.per_ip.charge(caller.holder())?;
        self.per_address.charge((ascii_address(&address).to_string(), letter)).map(|()| address)
    }

    /// Mails the link with `token`, which is for the account of `key`.
    pub async fn send_link(
        &self,
        asker: Holder,
        to: Address,
        letter: Letter,
        token: &str,
        key: &PublicKey,
    ) -> Result<(), Refusal> {
        let _slot = self.under_way.slot(asker).inspect_err(|why| drop(failed(&why.message)))?;
        self.send(to, &letter.wording(&self.site, token, key, self.link_ttl)).await
    }

    /// Makes room for a notice. This comes before the change, so that none goes untold for want of it.
    pub fn reserve(self: &Arc<Self>, asker: Holder) -> Result<NoticeSlot, Refusal> {
        Ok(NoticeSlot { _slot: self.under_way.slot(asker)?, mailer: self.clone() })
    }

    async fn send(&self, to: Address, wording: &Wording) -> Result<(), Refusal> {
        let message = Message::builder()
            .from(self.from.clone())
            .to(ascii_address(&to).into())
            .subject(format!("{} at {}", wording.subject, self.title))
            .message_id(Some(format!("<{}@{}>", Uuid::new_v4().simple(), self.from.email.domain())))
            .header(ContentType::TEXT_PLAIN)
            .body(wording.body.clone())
            .map_err(|_| failed("the message could not be built"))?;
        let turn = tokio::time::timeout(TIMEOUT, self.sending.acquire()).await;
        let _turn = turn.map_err(|_| failed("too many mails are under way"))?;
        match tokio::time::timeout(TIMEOUT, self.transport.send(message)).await {
            Ok(Ok(_)) => Ok(()),
            // A server's own words can quote the recipient.
            Ok(Err(error)) => {
                Err(failed(&error.status().map_or_else(
                    || error.to_string(),
                    |code| format!("the server answered {code}"),
                )))
            }
            Err(_) => Err(failed("the server did not answer in time")),
        }
    }

    /// Returns the fill of the fullest quota.
    pub fn sweep(&self) -> usize {
        self.per_ip.sweep().max(self.per_address.sweep()).max(self.notices.sweep())
    }
}

/// Room for one notice.
pub(crate) struct NoticeSlot {
    mailer: Arc<Mailer>,
    _slot: Claim,
}

impl NoticeSlot {
    /// Tells the account's confirmed address, if it has one. The change waits for nothing.
    pub fn send(self, account: &Account, notice: Notice, key: &PublicKey) {
        let Some(Ok(to)) = account.email.as_deref().map(str::parse::<Address>) else { return };
        if let Err(why) = self.mailer.notices.charge((&account.email, notice)) {
            return drop(failed(&why.message));
        }
        actix::spawn(self.deliver(to, notice, *key));
    }

    async fn deliver(self, to: Address, notice: Notice, key: PublicKey) {
        let wording = notice.wording(&self.mailer.site, &key);
        for pause in NOTICE_TRIES {
            tokio::time::sleep(pause).await;
            if self.mailer.send(to.clone(), &wording).await.is_ok() {
                return;
            }
        }
    }
}

fn failed(cause: &str) -> Refusal {
    tracing::error!(cause, "a mail could not be sent");
    Code::Unavailable.because("the mail could not be sent; try again later")
}
