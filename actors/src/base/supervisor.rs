//! The gateway never stays up half dead: when a part that it cannot do without ends, it halts.

use tokio::sync::watch;
use turnstr_protocol::{Code, Refusal};

#[derive(Clone, Default)]
pub struct Supervisor(watch::Sender<Option<&'static str>>);

impl Supervisor {
    /// A guard for `part` to hold for as long as it runs.
    pub fn critical(&self, part: &'static str) -> CriticalTask {
        CriticalTask { part, supervisor: self.clone() }
    }

    /// Runs `task`, and halts the gateway when that ends or is dropped.
    pub fn guard<F: Future>(
        &self,
        part: &'static str,
        task: F,
    ) -> impl Future<Output = ()> + use<F> {
        let critical = self.critical(part);
        async move {
            task.await;
            drop(critical);
        }
    }

    pub fn halt(&self, part: &'static str) {
        self.0.send_modify(|first| _ = first.get_or_insert(part));
    }

    /// Resolves with the name of the first part to end.
    pub async fn first_exit(&self) -> &'static str {
        let mut parts = self.0.subscribe();
        parts.wait_for(Option::is_some).await.ok().and_then(|part| *part).unwrap_or_default()
    }
}

pub struct CriticalTask {
    part: &'static str,
    supervisor: Supervisor,
}

impl Drop for CriticalTask {
    fn drop(&mut self) {
        self.supervisor.halt(self.part);
    }
}

/// The answer to a caller whose actor has gone.
pub(crate) fn stopping<E>(_: E) -> Refusal {
    Code::Unavailable.because("the gateway is stopping; try again shortly")
}

#[cfg(test)]
mod tests {
    use actix::{Actor, Context};

    use super::*;

    struct Doomed(#[expect(dead_code)] CriticalTask);

    impl Actor for Doomed {
        type Context = Context<Self>;

        fn started(&mut self, _: &mut Context<Self>) {
            panic!("on purpose");
        }
    }

    #[actix::test]
    async fn an_actor_that_panics_halts_the_gateway() {
        let supervisor = Supervisor::default();
        let _address = Doomed(supervisor.critical("doomed")).start();
        assert_eq!(supervisor.first_exit().await, "doomed");
    }
}
