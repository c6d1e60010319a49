//! Taking up changed settings while serving.

use std::path::Path;
use std::sync::Arc;

use crate::http::Site;
use crate::settings::{self, Loaded};

pub(super) fn warn_of(warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("{warning}");
    }
}

pub(super) async fn reload(file: Option<&Path>, site: &Arc<Site>) {
    let (file, reloaded) = (file.map(Path::to_owned), site.clone());
    let outcome = tokio::task::spawn_blocking(move || {
        let Site { gateway, settings: old, .. } = &*reloaded;
        if let Err(error) = gateway.audit.reopen() {
            tracing::error!(%error, "cannot reopen audit.file");
        }
        let Loaded { settings, .. } = settings::load(file.as_deref())?;
        // The gateway's own names hold until a restart, whatever the new file says.
        let policy = settings
            .policy(gateway.rulebook.current().policy.own_origins().to_vec())
            .map_err(anyhow::Error::msg)?;
        warn_of(&settings.warnings(policy.own_origins()));
        gateway.rulebook.replace(policy, &settings.limits);
        anyhow::Ok(old.needing_restart(&settings))
    });
    let (outcome, metrics) =
        (outcome.await.unwrap_or_else(|panic| Err(panic.into())), &site.gateway.metrics);
    match &outcome {
        Ok(sections) if sections.is_empty() => tracing::info!("reloaded the settings"),
        Ok(sections) => tracing::warn!(
            sections = sections.join(", "),
            "reloaded the settings, but changes in these sections need a restart"
        ),
        Err(error) => tracing::error!(%error, "cannot reload the settings; the old ones stay"),
    }
    metrics.reload_ok.set(outcome.is_ok().into());
    metrics.reloads.with_label_values(&[if outcome.is_ok() { "ok" } else { "failed" }]).inc();
}
