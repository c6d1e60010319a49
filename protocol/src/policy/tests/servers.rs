//! Reading and writing on relays and Blossom servers.

use super::*;

fn server(protocol: &str, mut settings: Value) -> Policy {
    settings["protocol"] = protocol.into();
    settings["upstream"] = json!(["http://127.0.0.1:1"]);
    wiki(settings)
}

fn with_public_root(protocol: &str) -> Policy {
    server(protocol, json!({"readers": [key(4)], "rules": [{"path": "/", "public": true}]}))
}

#[test]
fn a_public_rule_opens_a_relays_front_page_and_not_its_socket() {
    let policy = with_public_root("relay");
    let access = |exchange| app(&policy).access("GET", "/", exchange).unwrap();
    let entrants = |access: Access| admitted(&policy, |member| access.permit(member));
    assert!(access(Exchange::Plain).is_public());
    assert_eq!(entrants(access(Exchange::Socket)), [1, 4]);
    for (need, keys, setting) in [(Need::Read, [4], "readers"), (Need::Write, [1], "allow")] {
        let access = access(Exchange::Socket).needing(need);
        assert_eq!(access.guarding_rule().unwrap(), format!("apps.wiki.{setting}"));
        assert_eq!(entrants(access), keys);
    }
}

#[test]
fn public_reading_opens_no_writing() {
    let policy = server("relay", json!({"public_read": true}));
    let socket = || app(&policy).access("GET", "/", Exchange::Socket).unwrap();
    assert!(socket().needing(Need::Read).is_public() && !socket().needing(Need::Write).is_public());
    let openness =
        |policy: Policy| (app(&policy).is_public_to_read(), app(&policy).lets_anyone_write());
    assert_eq!(openness(policy.clone()), (true, false));
    assert_eq!(openness(server("relay", json!({"allow": ["*"]}))), (false, true));
}

#[test]
fn a_relay_always_requires_a_signed_body() {
    let requires = |policy: Policy| app(&policy).require_payload;
    let policies =
        [server("relay", json!({})), wiki(json!({"require_payload": true})), wiki(json!({}))];
    assert_eq!(policies.map(requires), [true, true, false]);
}

#[test]
fn a_blossom_server_opens_its_endpoints_and_what_a_rule_names() {
    let blob = format!("/{}", "ab".repeat(32));
    let entrants = |policy: &Policy, method, target: &str, exchange| {
        let access = app(policy).access(method, target, exchange).ok()?;
        Some(admitted(policy, |member| access.permit(member)))
    };
    let (ruled, bare) = (with_public_root("blossom"), server("blossom", json!({})));
    for (policy, method, target, keys) in [
        (&ruled, "GET", &*blob, Some(vec![4])),
        (&ruled, "DELETE", &blob, Some(vec![1])),
        (&ruled, "PUT", "/upload", Some(vec![1])),
        (&ruled, "POST", "/upload", None),
        (&ruled, "GET", "/about", Some(vec![1, 4, 5])),
        (&bare, "GET", "/about", None),
        (&bare, "OPTIONS", "/upload", Some(vec![1, 4, 5])),
    ] {
        assert_eq!(entrants(policy, method, target, Exchange::Plain), keys, "{method} {target}");
    }
    assert_eq!(entrants(&ruled, "GET", &blob, Exchange::Socket), None);
}
