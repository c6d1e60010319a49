use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, from_value, json};

use super::*;
use crate::testing::{keys, seeded};

/// Key 1 is staff, key 2 is staff and blocked, key 3 is only blocked, and key 4 is a stranger.
fn policy(rules: Value, open: bool) -> Policy {
    let hex = |seed| keys(seed).public_key().to_hex();
    let groups =
        json!({"staff": {"keys": [hex(1), hex(2)]}, "blocked": {"keys": [hex(2), hex(3)]}});
    let app = json!({"origins": ["https://wiki.example"], "allow": ["group:staff"], "deny": ["group:blocked"], "rules": rules});
    Policy::new(
        vec![],
        &from_value(groups).unwrap(),
        &from_value(json!({"wiki": app})).unwrap(),
        Stance { is_registration_open: open, isolates_apps: false },
    )
    .unwrap()
}

fn is_public(policy: &Policy, method: &str, target: &str) -> bool {
    policy
        .app_named("wiki")
        .unwrap()
        .access(method, target, Exchange::Plain)
        .is_ok_and(|access| access.is_public())
}

fn open_below_public() -> Policy {
    policy(json!([{"path": "/public", "public": true}, {"path": "/café", "public": true}]), true)
}

fn closed_below_admin() -> Policy {
    policy(
        json!([{"path": "/admin", "allow": ["group:staff"]}, {"path": "/", "public": true}]),
        true,
    )
}

#[test]
fn deny_wins_and_strangers_stay_out() {
    let policy = policy(json!([]), true);
    let admitted = [1, 2, 3, 4]
        .map(|seed| policy.permit_login(Some("wiki"), keys(seed).public_key().into()).is_ok());
    assert_eq!(admitted, [true, false, false, false]);
}

#[test]
fn a_deny_list_is_no_invitation() {
    let policy = policy(json!([]), false);
    assert_eq!(
        [1, 3, 4].map(|seed| policy.may_register(&keys(seed).public_key())),
        [true, false, false]
    );
}

#[test]
fn honest_public_paths_stay_public() {
    let policy = open_below_public();
    let targets = [
        "/public",
        "/public/",
        "/public/A%20b.png?x=/../admin",
        "/public//a;v=1",
        "/public#top",
        "/caf%C3%A9/x",
        "/public/a%2Fb",
    ];
    for target in targets {
        assert!(is_public(&policy, "GET", target), "{target}");
    }
    for target in [
        "/publicity",
        "/PUBLIC",
        "/admin/../public",
        "/public#/../admin",
        "/admin?/public",
        "/public/..\u{1e}",
        "",
    ] {
        assert!(!is_public(&policy, "GET", target), "{target}");
    }
}

#[test]
fn unusual_readings_of_a_protected_path_are_protected() {
    let policy = closed_below_admin();
    for target in [
        "//host/admin",
        "/admin.",
        "/admin%20",
        "/admin%1e",
        "/admin%00.png",
        "/admın",
        "/admin%3Fx",
        "/x/%2e%2e/admin/..%2f..%2fy",
    ] {
        assert!(!is_public(&policy, "GET", target), "{target}");
    }
}

#[test]
fn head_is_guarded_like_get_unless_a_rule_names_it() {
    let guarded = json!({"path": "/a", "methods": ["GET"], "allow": ["*"]});
    assert!(!is_public(
        &policy(json!([guarded, {"path": "/", "public": true}]), true),
        "HEAD",
        "/a"
    ));
    assert!(is_public(
        &policy(json!([guarded, {"path": "/", "methods": ["HEAD"], "public": true}]), true),
        "HEAD",
        "/a"
    ));
}

#[test]
fn a_rule_for_sockets_narrows_and_never_opens() {
    let is_open = |rules: Value, method, exchange| {
        let policy = policy(rules, true);
        policy.app_named("wiki").unwrap().access(method, "/a", exchange).unwrap().is_public()
    };
    let reads = json!({"path": "/", "methods": ["GET"], "public": true});
    let guarded = json!({"path": "/a", "methods": ["websocket"], "allow": ["*"]});
    assert!(is_open(json!([reads]), "GET", Exchange::Socket));
    for rules in [json!([reads, guarded]), json!([guarded, reads])] {
        assert!(is_open(rules.clone(), "GET", Exchange::Plain));
        assert!(!is_open(rules, "GET", Exchange::Socket));
    }
    let open = json!([{"path": "/a", "methods": ["WEBSOCKET"], "public": true}]);
    assert!(!is_open(open.clone(), "GET", Exchange::Socket));
    assert!(!is_open(open, "WEBSOCKET", Exchange::Plain));
}

fn spelling(word: &'static str) -> impl Strategy<Value = String> {
    let letter = |c: char| {
        select(vec![
            c.to_string(),
            c.to_ascii_uppercase().to_string(),
            format!("%{:02x}", c as u8),
            format!("%25{:02X}", c as u8),
        ])
    };
    word.chars().map(letter).collect::<Vec<_>>().prop_map(|letters| letters.concat())
}

fn slash() -> impl Strategy<Value = &'static str> {
    select(vec!["/", "//", "/./", "\\", "%2f", "%5C", "%252F", ";x/", "/%2e/"])
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn no_way_out_of_a_public_path_is_public(a in slash(), dots in spelling(".."), b in slash(), admin in spelling("admin")) {
        let target = format!("/public{a}{dots}{b}{admin}");
        prop_assert!(!is_public(&open_below_public(), "GET", &target));
        prop_assert!(!is_public(&closed_below_admin(), "GET", &target));
    }

    #[test]
    fn no_spelling_of_a_protected_path_is_public(a in slash(), admin in spelling("admin"), b in slash(), tail in "[a-z./%;?#]{0,8}") {
        let target = format!("/{a}{admin}{b}{tail}");
        prop_assert!(!is_public(&closed_below_admin(), "GET", &target));
    }
}
