//! One of an app's rules, and whether those before it keep it from doing its job.

use super::list::List;
use crate::web::path::Prefix;

#[derive(Debug)]
pub(super) struct Rule {
    pub path: Prefix,
    /// `None` is all of them. [`super::WEBSOCKET`] is never among them.
    pub methods: Option<Vec<String>>,
    pub names_sockets: bool,
    /// `None` makes the path public.
    pub allow: Option<List>,
}

impl Rule {
    pub fn takes(&self, method: &str) -> bool {
        self.methods
            .as_ref()
            .is_none_or(|methods| methods.iter().any(|listed| listed.eq_ignore_ascii_case(method)))
    }

    /// The number of an `earlier` rule that takes all its requests, or opens some that it guards.
    pub fn hidden_by(&self, earlier: &[Self]) -> Option<usize> {
        let first = |decides: &dyn Fn(&Self) -> bool| {
            earlier.iter().position(|rule| rule.path.includes(&self.path) && decides(rule))
        };
        let takers = self.methods.iter().flatten().map(|method| first(&|rule| rule.takes(method)));
        let socket_taker = self.names_sockets.then(|| first(&|rule| rule.names_sockets));
        let takers: Option<Vec<_>> = takers.chain(socket_taker).collect();
        first(&|rule| rule.methods.is_none())
            .or_else(|| takers?.first().copied())
            .or_else(|| first(&|rule| rule.is_laxer_than(self) && rule.overlaps(self)))
    }

    /// The number of an `earlier` rule for some methods whose list takes the place of this one's.
    pub fn undercut_by(&self, earlier: &[Self]) -> Option<usize> {
        let guard = self.allow.as_ref()?;
        let is_settled = |method: &String| {
            let first = earlier.iter().find(|it| it.path.includes(&self.path) && it.takes(method));
            !self.takes(method) || first.is_some_and(|rule| self.path.includes(&rule.path))
        };
        earlier.iter().position(|rule| {
            rule.path.includes(&self.path)
                && !rule.methods.iter().flatten().all(is_settled)
                && rule.allow.as_ref().is_some_and(|own| !guard.includes(own))
        })
    }

    /// Lists cannot be ranked. But a rule for writes alone usually narrows, and one for reads widens.
    fn is_laxer_than(&self, later: &Self) -> bool {
        match (&self.allow, &later.allow) {
            (_, None) => false,
            (None, Some(_)) => true,
            (Some(own), Some(guard)) => (own.anyone || self.takes("GET")) && !guard.includes(own),
        }
    }

    /// Two usual patterns do not count: preflights, and reads before a rule for the rest of the same path.
    fn overlaps(&self, later: &Self) -> bool {
        match &later.methods {
            None => {
                let is_preflight = |method: &String| method.eq_ignore_ascii_case("OPTIONS");
                !later.path.includes(&self.path) && !self.methods.iter().flatten().all(is_preflight)
            }
            Some(guarded) => {
                guarded.iter().any(|method| self.takes(method))
                    || (self.names_sockets && later.names_sockets)
            }
        }
    }
}
