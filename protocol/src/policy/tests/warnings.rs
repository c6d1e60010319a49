//! Settings that are taken, but warned of.

use super::*;

fn warnings_of(rules: Value) -> usize {
    app(&wiki(json!({"rules": rules}))).warnings().len()
}

fn public(path: &str, methods: Option<&str>) -> Value {
    json!({"path": path, "public": true, "methods": methods.map(|method| [method])})
}

fn guarded(path: &str, methods: Option<&str>) -> Value {
    json!({"path": path, "allow": [], "methods": methods.map(|method| [method])})
}

#[test]
fn a_public_rule_that_hides_a_later_guard_is_warned_of() {
    for rules in [
        [public("/a", None), guarded("/a/b", None)],
        [public("/a", Some("GET")), guarded("/a/b", None)],
        [public("/a", Some("GET")), guarded("/a/b", Some("GET"))],
        [public("/a", Some("WEBSOCKET")), guarded("/a/b", Some("WEBSOCKET"))],
    ] {
        assert_eq!(warnings_of(json!(rules)), 1, "{rules:?}");
    }
}

#[test]
fn rules_that_overlap_by_design_are_not() {
    for rules in [
        [public("/a/b/c", None), guarded("/a/b", None)],
        [public("/a", None), public("/a/b", None)],
        [guarded("/a", None), guarded("/a/b", None)],
        [public("/a", Some("GET")), guarded("/a", None)],
        [public("/a", Some("OPTIONS")), guarded("/a/b", None)],
        [public("/a", Some("GET")), guarded("/a/b", Some("POST"))],
        [public("/a", Some("GET")), guarded("/a/b", Some("WEBSOCKET"))],
    ] {
        assert_eq!(warnings_of(json!(rules)), 0, "{rules:?}");
    }
}

#[test]
fn an_unknown_method_is_warned_of() {
    let warned = ["GTE", "get"].map(|method| warnings_of(json!([guarded("/", Some(method))])));
    assert_eq!(warned, [1, 0]);
}

#[test]
fn a_clients_rules_are_warned_of_where_no_path_is_judged() {
    let warnings = |origins: &[&str], rules: &[Value]| {
        let oidc = json!({"redirect_uris": ["https://wiki.example/"]});
        let wiki = json!({"origins": origins, "allow": ["*"], "oidc": oidc, "rules": rules});
        let apps = from_value(json!({"wiki": wiki})).unwrap();
        app(&Policy::new(Vec::new(), &Default::default(), &apps, OPEN).unwrap()).warnings().len()
    };
    let rules = [guarded("/a", None)];
    assert_eq!(warnings(&[], &rules), 1);
    assert_eq!(warnings(&[], &[]), 0);
    assert_eq!(warnings(&["https://wiki.example"], &rules), 0);
}
