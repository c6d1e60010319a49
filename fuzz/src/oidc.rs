//! An answer goes only to the registered place, as a URL parser reads it, and a description stays plain.

use std::sync::LazyLock;

use turnstr_protocol::oidc::{
    AUTHORIZE_PARAMS, AuthRequest, ClientLogin, Params, ReplyTo, with_query,
};
use turnstr_protocol::policy::{Policy, PolicyOptions};

static POLICY: LazyLock<Option<Policy>> = LazyLock::new(|| {
    let apps = r#"{"a": {"allow": [], "oidc": {"redirect_uris": ["http://localhost/b"]}}}"#;
    let options = PolicyOptions { is_registration_open: true, isolates_apps: false };
    Policy::new(Vec::new(), &Default::default(), &serde_json::from_str(apps).ok()?, options).ok()
});

pub fn check(rest: &[u8]) {
    assert!(POLICY.is_some());
    let query =
        [b"response_type=code&scope=openid&client_id=a&redirect_uri=http://localhost", rest]
            .concat();
    let params = Params::parse(&query, &AUTHORIZE_PARAMS);
    assert_eq!(
        Params::parse(params.encode().as_bytes(), &AUTHORIZE_PARAMS).encode(),
        params.encode()
    );
    let _ = ClientLogin::read(Some(&[b"Basic ", rest].concat()), &params);
    let Some(Ok(reply_to)) = POLICY.as_ref().map(|policy| ReplyTo::read(&params, policy)) else {
        return;
    };
    let url = url::Url::parse(&with_query(
        reply_to.uri,
        &[("state", reply_to.state.unwrap_or_default().into())],
    ));
    assert!(url.is_ok_and(|url| url.host_str() == Some("localhost")
        && url.path() == "/b"
        && url.query_pairs().count() == 1));
    match AuthRequest::read(&params, reply_to.client) {
        Ok(request) => assert!(request.challenge.is_some()),
        Err(error) => assert!(
            error
                .description()
                .bytes()
                .all(|byte| (b' '..=b'~').contains(&byte) && !b"\"\\".contains(&byte))
        ),
    }
}
