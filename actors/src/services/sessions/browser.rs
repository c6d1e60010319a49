//! One browser is one person's: a sign-in joins the sessions that it has of the same account, and ends all others.

use turnstr_protocol::Refusal;
use turnstr_protocol::token::session::Session;

use super::Sessions;
use crate::base::clock;
use crate::base::telemetry::Caller;

/// More session cookies than a browser has for one host.
const MAX_COOKIES: usize = 64;

impl Sessions {
    /// Takes the session cookies of the browser that is about to get `new`. An app's sign-in ends only what
    /// is that app's.
    pub async fn take_browser<'a>(
        &self,
        caller: &Caller,
        new: &Session,
        cookies: impl Iterator<Item = &'a str>,
    ) -> Result<(), Refusal> {
        let held =
            cookies.take(MAX_COOKIES).flat_map(|text| self.read_cookie(text, clock::now().unix()));
        for old in held.filter(|old| old.id != new.id) {
            let (Session { id, account, .. }, later) = (old.clone(), new.id);
            let is_replaced = new.app.is_none() || old.app == new.app;
            if account == new.account && (is_replaced || old.app.is_none()) {
                let until = old.expires_at.max(new.expires_at);
                self.store.write(move |tx| tx.join_sessions(account, id, later, until)).await?;
            } else if is_replaced {
                let ended = self.store.write(move |tx| tx.end_browser(account, id)).await?;
                if ended > 0 {
                    self.record_ending(caller, &old, "replaced", ended);
                }
            }
        }
        Ok(())
    }
}
