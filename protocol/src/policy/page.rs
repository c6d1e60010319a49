//! What a web page may do with its visitor's cookies and logins.

use super::{App, AppSpec, Policy, Protocol};
use crate::web::origin::Origin;
use crate::{Code, Refusal};

/// Whose page made a browser send a request.
#[derive(Clone, Copy, Debug)]
pub enum Page<'a> {
    /// None did: a program sent it, or a person typed the address.
    None,
    Gateway,
    App(&'a App),
    Foreign,
    /// The browser does not say.
    Hidden,
}

impl Page<'_> {
    /// Refuses the page of an origin that is not configured.
    pub fn expect_known(self) -> Result<(), Refusal> {
        match self {
            Self::Foreign => Err(Code::Forbidden.because(
                "this request comes from a page whose origin is not configured; add it to an \
                 app's `origins`",
            )),
            Self::Hidden => Err(Code::Forbidden.because(
                "the browser hid which page sent this (`Origin: null`), as it does on plain http \
                 under `Referrer-Policy: no-referrer`; serve the page over https, or with the \
                 policy `same-origin`",
            )),
            _ => Ok(()),
        }
    }

    /// Refuses every page but the gateway's.
    pub fn expect_gateway(self) -> Result<(), Refusal> {
        match self {
            Self::None | Self::Gateway => Ok(()),
            Self::Hidden => self.expect_known(),
            _ => Err(Code::Forbidden.because("only the gateway's own pages may do this")),
        }
    }
}

impl Policy {
    pub fn page_at(&self, origin: &Origin) -> Page<'_> {
        match self.owner(origin) {
            Some(app) => Page::App(app),
            None if self.own.contains(origin) => Page::Gateway,
            None => Page::Foreign,
        }
    }

    /// Refuses an app's page that `audience` does not trust. The gateway, which is `None`, trusts no app.
    pub fn expect_trusted(&self, page: Page, audience: Option<&str>) -> Result<(), Refusal> {
        let Page::App(App { name: asker, settings: AppSpec { protocol, .. }, .. }) = page else {
            return Ok(());
        };
        let Some(owner) = audience else { return page.expect_gateway() };
        // Whoever may upload can put a page on a Blossom server, so that is trusted only by name.
        let is_trusted_by_all = !self.isolates_apps && *protocol != Protocol::Blossom;
        if is_trusted_by_all
            || **asker == *owner
            || self.app_named(owner)?.trusted_apps.contains(&**asker)
        {
            return Ok(());
        }
        Err(Code::Forbidden.because(format!(
            "a page of the app `{asker}` may not act for `{owner}`; add it to \
             apps.{owner}.trusted_apps"
        )))
    }

    /// Whether `page` may be given a session for `audience`. The gateway's opens the account and
    /// every app, so no app's page gets that.
    pub fn expect_may_log_in(&self, page: Page, audience: Option<&str>) -> Result<(), Refusal> {
        match (page, audience) {
            (Page::App(_), None) => Err(Code::Forbidden.because(
                "an app's page cannot sign in to the gateway itself; ask for a challenge for that \
                 app",
            )),
            _ => self.expect_trusted(page, audience),
        }
    }
}
