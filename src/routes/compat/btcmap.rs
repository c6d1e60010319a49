//! BTC Map admin: a NIP-98 event in the body.

use schemars::JsonSchema;
use serde::Serialize;
use turnstr_actors::base::telemetry::LoginMethod;
use turnstr_protocol::policy::Pubkey;
use turnstr_protocol::proof::event::SignedEvent;
use turnstr_protocol::{Code, Refusal};

use super::{origins, signed_audience};
use crate::http::{Answer, Json, Request, Route};
use crate::routes::login::Signed;

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(
            "POST /auth/nostr/login",
            "BTC Map admin: sign in with a NIP-98 event. A bad proof is 400.",
            log_in,
        )
        .body::<Signed>(),
    ]
}

#[derive(Serialize, JsonSchema)]
struct BtcMapLogin {
    success: bool,
    nostr_pubkey: Pubkey,
    /// Always true. Its pages send a user who has no API token to a form that is not here.
    has_token: bool,
}

async fn log_in(request: &Request<'_>) -> Answer<Json<BtcMapLogin>> {
    let proof = async {
        request.page().expect_known()?;
        let Signed { event: SignedEvent(event) } = request.json().await?;
        if !event.content.is_empty() {
            return Err(Code::Malformed.because("the event's content must be empty"));
        }
        let app = signed_audience(request, &event);
        Ok(request
            .pipeline()
            .verify_request(event, &request.as_signed(&origins(request, app.as_deref())))
            .await?
            .for_app(app))
    };
    let grant = request.pipeline().log_in(request.login(LoginMethod::BtcMap), proof).await;
    let grant = grant.map_err(|refusal| {
        if refusal.status == 401 { Refusal { status: 400, ..refusal } } else { refusal }
    })?;
    request.sign_in(&grant.session).await?;
    Ok(Json(BtcMapLogin { success: true, nostr_pubkey: grant.pubkey, has_token: true }))
}
