//! Settings that are refused, each under its own key.

use super::*;

/// The keys that are blamed.
pub(super) fn blamed(name: &str, mut app: Value) -> Vec<String> {
    let fields = app.as_object_mut().unwrap();
    fields.entry("origins").or_insert(json!(["https://wiki.example"]));
    fields.entry("allow").or_insert(json!(["*"]));
    let apps = from_value(json!({name: app})).unwrap();
    let faults = Policy::new(Vec::new(), &Default::default(), &apps, OPEN).err();
    faults.into_iter().flatten().map(|fault| fault.split(": ").next().unwrap().into()).collect()
}

fn with_headers(count: usize) -> Value {
    let mapped = (0..count).map(|index| (format!("x-who-{index}"), json!("npub")));
    json!({"headers": Value::Object(mapped.collect())})
}

fn with_methods(methods: Value) -> Value {
    json!({"rules": [{"path": "/", "public": true, "methods": methods}]})
}

fn with_probe(path: &str) -> Value {
    json!({"upstream": ["http://127.0.0.1:1"], "health_path": path})
}

#[test]
fn a_name_is_plain_and_short() {
    for name in ["", "a b", &"a".repeat(65)] {
        assert_eq!(blamed(name, json!({})), [format!("apps.{name}")]);
    }
}

#[test]
fn a_slip_in_an_app_is_blamed_on_its_key() {
    let (server, client) = ("http://127.0.0.1:1", json!({"redirect_uris": ["https://a.example/"]}));
    for (app, key) in [
        (json!({"origins": []}), "origins"),
        (json!({"origins": [], "oidc": client, "upstream": [server]}), "origins"),
        (json!({"deny": ["group:misspelt"]}), "deny"),
        (json!({"contact": "a".repeat(501)}), "contact"),
        (json!({"public_read": true}), "public_read"),
        (json!({"serve_pages": true}), "serve_pages"),
        (json!({"share_groups": ["misspelt"]}), "share_groups"),
        (
            json!({"oidc": {"redirect_uris": ["https://a.example/"], "secret": "a".repeat(15)}}),
            "oidc.secret",
        ),
        (json!({"upstream": [server, server]}), "upstream"),
        (json!({"headers": {"X-Who": "npub", "x-who": "name"}}), "headers.x-who"),
        (with_headers(17), "headers"),
        (with_probe("healthz"), "health_path"),
        (with_probe("/a b"), "health_path"),
        (with_probe("/a#b"), "health_path"),
        (with_methods(json!([])), "rules[0].methods"),
        (with_methods(json!([""])), "rules[0].methods"),
        (with_methods(json!(["GET,HEAD"])), "rules[0].methods"),
    ] {
        assert_eq!(blamed("wiki", app.clone()), [format!("apps.wiki.{key}")], "{app}");
    }
}

#[test]
fn what_is_just_within_bounds_is_taken() {
    for app in [
        json!({"contact": "a".repeat(500)}),
        json!({"oidc": {"redirect_uris": ["https://a.example/"], "secret": "a".repeat(16)}}),
        with_headers(16),
        with_probe("/healthz"),
        with_methods(json!(["VERSION-CONTROL"])),
    ] {
        assert_eq!(blamed("wiki", app.clone()), [""; 0], "{app}");
    }
}
