//! The document from which clients learn the endpoints.

use serde_json::{Value, json};

use super::scope;
use crate::token::jws::Algorithm;
use crate::web::origin::Origin;

pub const AUTHORIZE_PATH: &str = "/oauth/authorize";
pub const LOGOUT_PATH: &str = "/oauth/logout";

pub fn discovery(issuer: &Origin) -> Value {
    let at = |path| format!("{issuer}{path}");
    let with_secret = ["client_secret_basic", "client_secret_post"];
    let any_client = [&with_secret[..], &["none"]].concat();
    let claims = "iss sub aud iat exp sid auth_time nonce pubkey npub preferred_username nickname name picture nip05 \
                  email email_verified groups";
    json!({
        "issuer": issuer,
        "authorization_endpoint": at(AUTHORIZE_PATH),
        "token_endpoint": at("/oauth/token"),
        "userinfo_endpoint": at("/oauth/userinfo"),
        "jwks_uri": at("/oauth/jwks"),
        "revocation_endpoint": at("/oauth/revoke"),
        "introspection_endpoint": at("/oauth/introspect"),
        "end_session_endpoint": at(LOGOUT_PATH),
        "scopes_supported": scope::NAMES,
        "claims_supported": claims.split(' ').collect::<Vec<_>>(),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query", "form_post"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": [Algorithm::RS256.name()],
        "code_challenge_methods_supported": ["S256"],
        "prompt_values_supported": ["none", "login", "consent", "select_account"],
        "token_endpoint_auth_methods_supported": any_client,
        "revocation_endpoint_auth_methods_supported": any_client,
        "introspection_endpoint_auth_methods_supported": with_secret,
        "authorization_response_iss_parameter_supported": true,
        "backchannel_logout_supported": true,
        "backchannel_logout_session_supported": true,
        "claims_parameter_supported": false,
        "request_parameter_supported": false,
        "request_uri_parameter_supported": false,
    })
}

#[test]
fn only_the_code_flow_with_hashed_pkce_is_offered() {
    let document = discovery(&Origin::from_header("https://auth.example").unwrap());
    assert_eq!(document["token_endpoint"], "https://auth.example/oauth/token");
    assert_eq!(document["response_types_supported"], json!(["code"]));
    assert_eq!(document["code_challenge_methods_supported"], json!(["S256"]));
}
